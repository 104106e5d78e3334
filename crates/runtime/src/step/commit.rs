//! Everything that one transaction writes.

use std::ops::AddAssign;

use serde::{Deserialize, Serialize};
use tidemark_core::{Counts, EventTime};

use super::history::History;
use super::marks::Marks;
use crate::records::{Buffer, Offset, Partition};
use crate::topics::JobTopics;

#[derive(Debug, Default)]
pub(crate) struct Commit {
    pub rows: Buffer,
    pub dead_letters: Buffer,
    pub late_events: Buffer,
    pub shuffle: Buffer,
    pub state: Buffer,
    pub ledger: Buffer,
    /// Written last, with the offsets that the output has then reached.
    pub progress: Option<Marks>,
    /// Never empty when anything else is set: the group fences a zombie only through its offsets.
    pub positions: Vec<(Partition, Position)>,
    pub tally: Tally,
    /// When the oldest source record behind it reached Kafka.
    pub born: Option<EventTime>,
}

impl Commit {
    /// Each topic that has records.
    pub fn records<'a>(&'a self, topics: &'a JobTopics) -> impl Iterator<Item = (&'a str, &'a Buffer)> {
        let all = [
            (topics.output.as_deref().unwrap_or_default(), &self.rows),
            (&topics.dead_letters, &self.dead_letters),
            (&topics.late_events, &self.late_events),
            (&topics.shuffle, &self.shuffle),
            (&topics.state, &self.state),
            (&topics.offsets, &self.ledger),
        ];
        all.into_iter().filter(|(_, buffer)| !buffer.is_empty())
    }

    pub fn bytes(&self) -> usize {
        [&self.rows, &self.dead_letters, &self.late_events, &self.shuffle, &self.state]
            .map(Buffer::bytes)
            .iter()
            .sum()
    }

    pub fn saw(&mut self, born: Option<EventTime>) {
        self.born = self.born.into_iter().chain(born).min();
    }
}

/// The account of a job's rows.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(from = "[u64; 8]", into = "[u64; 8]")]
pub struct Tally {
    pub rows_in: u64,
    /// Once all steps have caught up, these add up to `rows_in`.
    pub counts: Counts,
    pub rows_out: u64,
    /// Rows whose time was ahead of the clock.
    pub future: u64,
}

impl AddAssign for Tally {
    fn add_assign(&mut self, other: Self) {
        self.rows_in += other.rows_in;
        self.counts += other.counts;
        self.rows_out += other.rows_out;
        self.future += other.future;
    }
}

impl From<Tally> for [u64; 8] {
    fn from(Tally { rows_in, counts, rows_out, future }: Tally) -> Self {
        [
            rows_in,
            counts.used,
            counts.filtered,
            counts.duplicate,
            counts.late,
            counts.rejected,
            rows_out,
            future,
        ]
    }
}

impl From<[u64; 8]> for Tally {
    fn from([rows_in, used, filtered, duplicate, late, rejected, rows_out, future]: [u64; 8]) -> Self {
        Self { rows_in, counts: Counts { used, filtered, duplicate, late, rejected }, rows_out, future }
    }
}

/// The next offset to read, and what is kept beside it.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Position {
    pub offset: Offset,
    pub note: Note,
}

/// The metadata of a committed offset. It is JSON, and a later release may add members.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Note {
    /// Since the job began.
    pub(crate) tally: Tally,
    /// For each input that the partition feeds: its newest event time, or the watermark it was given.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub(crate) newest: Vec<i64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) watermark: Option<i64>,
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub(crate) idle: bool,
    /// It has a backlog, so partitions far ahead of it should wait.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub(crate) behind: bool,
    /// Where to start reading the progress topic of the job that writes this partition.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) progress: Option<i64>,
    /// The end of the batch that a sink has promised to write next.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) claim: Option<i64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) state_rows: Option<u64>,
    #[serde(skip_serializing_if = "History::is_empty")]
    pub(crate) history: History,
}

impl Note {
    pub fn to_text(&self) -> String {
        serde_json::to_string(self).unwrap_or_default()
    }

    /// An offset that another program committed has an empty note.
    pub fn from_text(text: &[u8]) -> Self {
        serde_json::from_slice(text).unwrap_or_default()
    }
}
