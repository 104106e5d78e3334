//! The records and dead letters that wait to be written.

use std::sync::Arc;

use tidemark_core::{Origin, ReadSpec, Reject, RowId};
use tidemark_formats::Record;
use tidemark_pipeline::{Job, Pipeline, Stream};
use tidemark_runtime::kafka::Publisher;
use tidemark_runtime::records::{Buffer, Outgoing};
use tidemark_runtime::{DeadLetters, Failure, Tally, now};

/// Enough to make a round trip to Kafka worth its while, and far too little to outlast a transaction.
const FULL_BYTES: usize = 4 << 20;

pub struct Outbox {
    stream: Arc<Stream>,
    dead_letters: DeadLetters,
    /// A little under the pipeline's limit, which by default is the broker's, since that counts framing too.
    pub max_record_bytes: usize,
    records: Buffer,
    rejects: Buffer,
    tally: Tally,
}

impl Outbox {
    pub fn new(pipeline: &Pipeline, job: &Job, stream: &Arc<Stream>) -> Self {
        let limit = pipeline.limits.max_record_bytes;
        Self {
            stream: Arc::clone(stream),
            dead_letters: DeadLetters::new(pipeline, job),
            max_record_bytes: limit - limit / 1024,
            records: Buffer::default(),
            rejects: Buffer::default(),
            tally: Tally::default(),
        }
    }

    pub fn spec(&self) -> &ReadSpec {
        &self.stream.read
    }

    /// Why a record of this length cannot go on the topic, if it cannot.
    pub fn too_long(&self, bytes: usize) -> Option<String> {
        let limit = self.max_record_bytes;
        (bytes > limit)
            .then(|| format!("the record has more than the {limit} bytes that `max_record_bytes` leaves"))
    }

    pub fn add(&mut self, source: &str, record: Record<'_>) {
        match record.json.map(|json| (json, self.too_long(json.len()))) {
            Ok((json, None)) => {
                self.records.push(Outgoing { value: Some(json), ..Outgoing::default() });
                self.tally.rows_in += 1;
                self.tally.counts.used += 1;
                self.tally.rows_out += 1;
            }
            Ok((_, Some(reason))) => self.reject(source, record.line, record.raw, reason),
            Err(reason) => self.reject(source, record.line, record.raw, reason.to_owned()),
        }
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

    pub fn is_full(&self) -> bool {
        self.records.bytes() + self.rejects.bytes() >= FULL_BYTES
    }

    pub fn send(&self, publisher: &Publisher) -> Result<(), Failure> {
        publisher.send_all(self.stream.topic().unwrap_or_default(), &self.records)?;
        publisher.send_all(self.dead_letters.topic(), &self.rejects)
    }

    /// Empties it, and gives the account of what it held.
    pub fn clear(&mut self) -> Tally {
        (self.records, self.rejects) = Default::default();
        std::mem::take(&mut self.tally)
    }
}
