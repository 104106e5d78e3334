//! Drives a job's two steps by hand. Times are seconds from the epoch, and rows come back as short lines.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;

use serde_json::Value;
use tidemark_core::{
    Advance, Batch, Changes, EventTime, Fault, Logic, Operator, Origin, Origins, Output, OutputLimit,
    Progress, RowId, Rows, Shuffle, Span,
};
use tidemark_formats::JsonDecoder;
use tidemark_pipeline::{Job, Pipeline, Source};
use tidemark_runtime::Work;

pub const END: i64 = i64::MAX;

/// A pipeline whose job `a` has these settings.
pub fn pipeline(settings: &str) -> Arc<Pipeline> {
    let text = format!(
        r#"
        name = "test"
        [stream.events]
        time = "t"
        watermark = "10s"
        fields = {{ t = "timestamp", k = "string?", n = "int?", d = "decimal(2)?", x = "float?", s = "string?" }}
        [aggregate.a]
        from = "events"
        {settings}
        "#
    );
    Arc::new(
        Pipeline::parse(&text, Path::new("test.toml"), &|_| None).unwrap_or_else(|error| panic!("{error:?}")),
    )
}

pub fn time(seconds: i64) -> EventTime {
    if seconds == END { EventTime::MAX } else { EventTime(0) + Span::seconds(seconds) }
}

/// A record at a time, with the other members of its JSON object.
pub fn event(seconds: i64, members: &str) -> String {
    format!(r#"{{"t":"{}"{}{members}}}"#, time(seconds), if members.is_empty() { "" } else { "," })
}

/// A record with a key.
pub fn keyed(seconds: i64, key: &str) -> String {
    event(seconds, &format!(r#""k":"{key}""#))
}

struct Records<'a>(&'a [String]);

impl Origins for Records<'_> {
    fn origin(&self, row: usize) -> Origin {
        Origin::File { path: "test".into(), line: row as u64 + 1 }
    }

    fn payload(&self, row: usize) -> &[u8] {
        self.0[row].as_bytes()
    }
}

pub struct Rig {
    job: Arc<Job>,
    pub logic: Arc<dyn Logic>,
    pub operator: Box<dyn Operator>,
    pub saved: BTreeMap<Vec<u8>, Vec<u8>>,
    pub at: Progress,
    pub out: Output,
    offset: u64,
}

impl Rig {
    pub fn new(settings: &str) -> Self {
        let pipeline = pipeline(settings);
        let job = Arc::clone(&pipeline.jobs[0]);
        let Ok(Some(Work::Logic(logic))) = tidemark_aggregator::build(&pipeline, &job) else {
            panic!("no logic")
        };
        Self {
            operator: logic.operator().unwrap(),
            saved: BTreeMap::new(),
            at: Progress { watermark: EventTime::MIN, inputs: vec![EventTime::MIN], now: time(1_000_000) },
            out: Output::new(&job.output.as_ref().unwrap().schema),
            offset: 0,
            job,
            logic,
        }
    }

    pub fn batch(&mut self, records: &[String]) -> Batch {
        let input = &self.job.inputs[0];
        let field =
            |source: &Source| if let Source::Field(field) = source { *field } else { panic!("{source:?}") };
        let wanted: Vec<_> = input.sources.iter().map(field).collect();
        let (mut decoder, mut batch) =
            (JsonDecoder::new(&input.stream.read, &wanted), Batch::new(&input.schema));
        for record in records {
            decoder.decode(record.as_bytes(), &mut batch.columns).unwrap();
            let spelled = record.split('"').nth(3).unwrap();
            batch.times.push(EventTime(spelled.parse::<jiff::Timestamp>().unwrap().as_microsecond()));
            batch.ids.push(RowId(0).at(self.offset));
            self.offset += 1;
        }
        batch
    }

    /// What the first step makes of records from a partition with this watermark.
    pub fn prepare(&mut self, records: &[String], watermark: EventTime, partitions: usize) -> Shuffle {
        let (batch, origins) = (&self.batch(records), &Records(records));
        let rows = Rows { input: 0, batch, range: 0..batch.len(), watermark, now: self.at.now, origins };
        let (mut prepare, mut shuffle) = (self.logic.prepare().unwrap(), Shuffle::new(partitions));
        prepare.push(&rows, &mut shuffle, &mut self.out).unwrap();
        prepare.flush(&mut shuffle);
        shuffle
    }

    pub fn try_push(&mut self, records: &[String], watermark: EventTime) -> Result<(), Fault> {
        let chunks = self.prepare(records, watermark, 1).take(0);
        chunks.iter().try_for_each(|chunk| self.operator.merge(chunk, &self.at, &mut self.out))
    }

    pub fn push(&mut self, records: &[String]) -> &mut Self {
        self.try_push(records, self.at.watermark).unwrap();
        self
    }

    /// One call of `advance`.
    pub fn step(&mut self, seconds: i64) -> Advance {
        (self.at.watermark, self.at.inputs[0]) = (time(seconds), time(seconds));
        self.operator.advance(&self.at, &mut self.out).unwrap()
    }

    pub fn advance(&mut self, seconds: i64) -> &mut Self {
        while self.step(seconds) == Advance::More {}
        self
    }

    /// Emits and saves. Gives the bytes written.
    pub fn save(&mut self) -> usize {
        self.operator.emit(&self.at, &mut self.out).unwrap();
        self.write_changes()
    }

    /// Starts as the runtime does, and emits one row at a time with a restore after each. Takes the rows.
    pub fn commit_row_by_row(&mut self) -> Vec<String> {
        let mut rows = Vec::new();
        loop {
            self.operator.finish_restore();
            self.operator.set_output_limit(OutputLimit::new(1, &[]));
            rows.extend(self.take());
            let advance = self.operator.emit_part(&self.at, &mut self.out).unwrap();
            assert!(self.out.rows.len() <= 1);
            self.write_changes();
            self.restore().unwrap();
            if advance == Advance::Done {
                return [rows, self.take()].concat();
            }
        }
    }

    fn write_changes(&mut self) -> usize {
        let (mut changes, mut bytes) = (Changes::default(), 0);
        self.operator.save(&mut changes);
        for (key, value) in changes.drain() {
            bytes += value.as_ref().map_or(0, Vec::len);
            match value {
                Some(value) => self.saved.insert(key, value),
                None => self.saved.remove(&key),
            };
        }
        bytes
    }

    pub fn restore(&mut self) -> Result<(), Fault> {
        self.operator = self.logic.operator().unwrap();
        self.saved.iter().try_for_each(|(key, value)| self.operator.restore(key, value))
    }

    /// Commits, goes on with an operator restored from the saved state, and takes the rows.
    pub fn commit(&mut self) -> Vec<String> {
        self.save();
        self.restore().unwrap();
        self.take()
    }

    /// The rows so far, such as `0 60 a 2 final`.
    pub fn take(&mut self) -> Vec<String> {
        let line = |row| {
            let values: Vec<_> = self.out.rows.row(row).values().collect();
            let (values, marks) = values.split_at(values.len() - 3);
            let values = values.iter().map(|value| match value.as_time() {
                Some(time) => time.as_seconds().to_string(),
                None => value.to_string(),
            });
            let marks = marks.iter().zip(["final", "deleted"]).filter(|(mark, _)| **mark == true.into());
            values.chain(marks.map(|(_, word)| word.to_owned())).collect::<Vec<_>>().join(" ")
        };
        let lines = (0..self.out.rows.len()).map(line).collect();
        self.out.rows.clear();
        lines
    }

    /// Each late report's number of rows and JSON.
    pub fn late(&mut self) -> Vec<(u64, Value)> {
        self.out.late.drain(..).map(|late| (late.rows, serde_json::from_str(&late.row).unwrap())).collect()
    }

    pub fn output_watermark(&self) -> EventTime {
        self.operator.output_watermark(&self.at)
    }
}
