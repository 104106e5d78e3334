//! The records and dead letters that wait to be written.

use std::sync::Arc;

use tidemark_core::{Origin, ReadSpec, Reject, RowId};
use tidemark_engine::records::{Buffer, Outgoing};
use tidemark_formats::Record;
use tidemark_kafka::Publisher;
use tidemark_pipeline::{Job, Pipeline, Stream};
use tidemark_runtime::{CommitBudget, DeadLetters, Failure, RowCounts, now};

/// Enough to make a round trip to Kafka worth its while. A slow broker gets less.
const FULL_BYTES: usize = 4 << 20;

pub struct PendingRecords {
    stream: Arc<Stream>,
    dead_letters: DeadLetters,
    /// The longest record that may be sent: the topic's limit, or a little under the pipeline's if that is lower.
    /// The pipeline's is by default the broker's, which counts a record's framing too.
    pub max_record_bytes: usize,
    /// The setting that `max_record_bytes` comes from, for messages.
    limited_by: &'static str,
    pub budget: CommitBudget,
    records: Buffer,
    rejects: Buffer,
    tally: RowCounts,
}

impl PendingRecords {
    pub fn new(pipeline: &Pipeline, job: &Job, stream: &Arc<Stream>) -> Self {
        let limit = pipeline.limits.max_record_bytes;
        Self {
            stream: Arc::clone(stream),
            dead_letters: DeadLetters::new(pipeline, job),
            max_record_bytes: limit - limit / 1024,
            limited_by: "`max_record_bytes`",
            budget: CommitBudget::new(&pipeline.kafka),
            records: Buffer::default(),
            rejects: Buffer::default(),
            tally: RowCounts::default(),
        }
    }

    /// Learns how long a record may be on the stream's topic and on that of the dead letters.
    pub fn load_topic_limits(&mut self, publisher: &Publisher) -> Result<(), Failure> {
        let limit = publisher.max_record_bytes(self.stream.topic().unwrap_or_default())?;
        if limit < self.max_record_bytes {
            (self.max_record_bytes, self.limited_by) = (limit, "the topic's max.message.bytes");
        }
        self.dead_letters.set_max_record_bytes(publisher.max_record_bytes(self.dead_letters.topic())?);
        Ok(())
    }

    pub fn spec(&self) -> &ReadSpec {
        &self.stream.read
    }

    /// Why a record of this length cannot go on the topic, if it cannot.
    pub fn too_long(&self, bytes: usize) -> Option<String> {
        let limit = self.max_record_bytes;
        (bytes > limit)
            .then(|| format!("the record has more than the {limit} bytes that {} leaves", self.limited_by))
    }

    pub fn add(&mut self, source: &str, record: Record<'_>) {
        match record.json.map(|json| (json, self.too_long(json.len()))) {
            Ok((json, None)) => self.push(json),
            Ok((_, Some(reason))) => self.reject(source, record.line, record.raw, reason),
            Err(reason) => self.reject(source, record.line, record.raw, reason.to_owned()),
        }
    }

    /// For a record that is not [too long](Self::too_long).
    pub fn push(&mut self, record: &[u8]) {
        self.records.push(Outgoing { value: Some(record), ..Outgoing::default() });
        self.tally.rows_in += 1;
        self.tally.counts.used += 1;
        self.tally.rows_out += 1;
    }

    pub fn reject(&mut self, source: &str, line: u64, payload: &[u8], reason: String) {
        let time = now();
        // A name may be used again, by a later file or connection, so the time is part of the identity.
        let id = RowId::of_bytes(source.as_bytes()).with(line.into()).with(time.0 as u128);
        let origin = Origin::File { path: source.to_owned(), line };
        self.dead_letters
            .write(Reject { reason, origin, payload: payload.to_vec(), time, id }, &mut self.rejects);
        self.tally.rows_in += 1;
        self.tally.counts.rejected += 1;
    }

    pub fn bytes(&self) -> usize {
        self.records.bytes() + self.rejects.bytes()
    }

    pub fn is_full(&self) -> bool {
        self.bytes() >= FULL_BYTES.min(self.budget.bytes())
    }

    pub fn send(&self, publisher: &Publisher) -> Result<(), Failure> {
        publisher.send_all(self.stream.topic().unwrap_or_default(), &self.records)?;
        publisher.send_all(self.dead_letters.topic(), &self.rejects)
    }

    /// Drops the records and dead letters, and gives their counts.
    pub fn clear(&mut self) -> RowCounts {
        (self.records, self.rejects) = Default::default();
        std::mem::take(&mut self.tally)
    }
}
