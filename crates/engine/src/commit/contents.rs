//! Everything that one transaction writes.

use tidemark_core::EventTime;

use super::position::Position;
use super::read_part::ReadPart;
use super::row_counts::RowCounts;
use crate::records::{Buffer, Partition};
use crate::topics::JobTopics;
use crate::watermark::WatermarkUpdate;

#[derive(Debug, Default)]
pub struct Commit {
    pub rows: Buffer,
    pub dead_letters: Buffer,
    pub late_events: Buffer,
    pub shuffle: Buffer,
    pub state: Buffer,
    pub metadata: Buffer,
    /// The watermarks for the `progress` topic. They are written last, with the offsets that the output has then
    /// reached.
    pub progress: Option<WatermarkUpdate>,
    /// Never empty when anything else is set: the group fences a zombie only through its offsets.
    pub positions: Vec<(Partition, Position)>,
    pub row_counts: RowCounts,
    /// Set if a merge step commits for its read step too.
    pub read: Option<ReadPart>,
    /// The oldest Kafka timestamp among the source records that led to this commit, for the latency metric.
    pub oldest_source_time: Option<EventTime>,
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
            (&topics.offsets, &self.metadata),
        ];
        all.into_iter().filter(|(_, buffer)| !buffer.is_empty())
    }

    pub fn bytes(&self) -> usize {
        [&self.rows, &self.dead_letters, &self.late_events, &self.shuffle, &self.state]
            .map(Buffer::bytes)
            .iter()
            .sum()
    }

    pub fn note_source_time(&mut self, oldest_source_time: Option<EventTime>) {
        self.oldest_source_time = self.oldest_source_time.into_iter().chain(oldest_source_time).min();
    }
}
