//! One aggregate in the operator harness. Times are seconds from the epoch, and rows come back as short lines.

use std::ops::{Deref, DerefMut};
use std::path::Path;
use std::sync::Arc;

use serde_json::Value;
use tidemark_core::{Advance, EventTime, Fault, OutputLimit, Shuffle, Span};
use tidemark_pipeline::Pipeline;
use tidemark_testkit::OperatorHarness;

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
    let parsed = Pipeline::parse(&text, Path::new("test.toml"), &|_| None);
    Arc::new(parsed.unwrap_or_else(|error| panic!("{error:?}")))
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

pub struct Aggregate(OperatorHarness);

impl Deref for Aggregate {
    type Target = OperatorHarness;

    fn deref(&self) -> &OperatorHarness {
        &self.0
    }
}

impl DerefMut for Aggregate {
    fn deref_mut(&mut self) -> &mut OperatorHarness {
        &mut self.0
    }
}

impl Aggregate {
    pub fn new(settings: &str) -> Self {
        Self::of(&pipeline(settings))
    }

    pub fn of(pipeline: &Arc<Pipeline>) -> Self {
        let mut harness = OperatorHarness::for_pipeline(pipeline, tidemark_aggregator::build).unwrap();
        harness.now = time(1_000_000);
        Self(harness)
    }

    /// What the read step makes of records from a partition with this watermark.
    pub fn prepare(&mut self, records: &[String], watermark: EventTime, partitions: usize) -> Shuffle {
        self.preprocess("events", records, watermark, partitions).unwrap()
    }

    pub fn try_push(&mut self, records: &[String], watermark: EventTime) -> Result<(), Fault> {
        let chunks = self.prepare(records, watermark, 1).take(0);
        self.merge(&chunks)
    }

    pub fn push(&mut self, records: &[String]) -> &mut Self {
        self.send("events", records).unwrap();
        self
    }

    pub fn advance(&mut self, seconds: i64) -> &mut Self {
        self.0.advance(time(seconds)).unwrap();
        self
    }

    /// Emits and saves. Gives the bytes written.
    pub fn save(&mut self) -> usize {
        let before = self.saved_bytes;
        self.0.save().unwrap();
        self.saved_bytes - before
    }

    /// Emits one row at a time, with a restore after each. Takes the rows.
    pub fn commit_row_by_row(&mut self) -> Vec<String> {
        let mut rows = Vec::new();
        loop {
            rows.extend(self.take());
            let advance = self.save_within(OutputLimit::new(1, &[]), 1).unwrap();
            assert!(self.out.rows.len() <= 1);
            self.restore().unwrap();
            if advance == Advance::Done {
                return [rows, self.take()].concat();
            }
        }
    }

    /// Commits, goes on with an operator restored from the saved state, and takes the rows.
    pub fn commit(&mut self) -> Vec<String> {
        self.restart().unwrap();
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
}
