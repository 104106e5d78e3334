//! Carries a job's watermark to the jobs that read its output.
//!
//! The job writes its watermarks to its `progress` topic, with the end offsets that its output had then. A job that
//! reads a partition of that output applies each such record, in order, once it has read up to that offset. So a
//! watermark never overtakes a row.

use std::collections::{BTreeMap, VecDeque};

use tidemark_core::EventTime;
use tidemark_core::codec::{Put, Reader};

use super::combine::{CombinedWatermark, InputTopic, WatermarkStatus, WatermarkUpdate};
use crate::commit::Position;
use crate::failure::Result;
use crate::format::{FORMAT, check_format};
use crate::input::Cursor;
use crate::log::{Log, Seek, Start};
use crate::records::{Fetched, Offset, Partition};

/// The progress topic is paused while this many of its records wait for the data to catch up.
const MAX_WAITING: usize = 20_000;

impl WatermarkUpdate {
    /// A record of the progress topic. `reached` has the end of each partition of the output.
    pub fn to_progress_record(&self, reached: &[Offset]) -> Vec<u8> {
        let mut record = vec![FORMAT];
        self.write(&mut record);
        record.put_usize(reached.len());
        reached.iter().for_each(|offset| record.put_i64(offset.0));
        record
    }
}

struct ProgressRecord {
    offset: Offset,
    update: WatermarkUpdate,
    reached: Vec<Offset>,
}

/// One partition of the output, as far as its reader has applied the progress records.
#[derive(Default)]
struct OutputPartition {
    began: Offset,
    next: Offset,
    combined: CombinedWatermark,
    /// The offset of the last record about each of the writer's partitions. Reading again from the least of these
    /// restores the combined watermark.
    last_update_at: BTreeMap<InputTopic, Vec<Offset>>,
}

pub struct ProgressReader {
    pub partition: Partition,
    pub cursor: Cursor,
    waiting: VecDeque<ProgressRecord>,
    outputs: BTreeMap<i32, OutputPartition>,
    /// Where this topic ended when reading began, and where each partition of the output ended just after.
    ends: (Offset, Vec<Offset>),
}

impl ProgressReader {
    pub fn new(topic: &str) -> Self {
        Self {
            partition: Partition::new(topic, 0),
            cursor: Cursor::new(Position::default(), EventTime::MIN),
            waiting: VecDeque::new(),
            outputs: BTreeMap::new(),
            ends: Default::default(),
        }
    }

    pub fn follow(&mut self, partition: i32, from: Offset) {
        self.outputs
            .insert(partition, OutputPartition { began: from, next: from, ..OutputPartition::default() });
    }

    pub fn unfollow(&mut self, partition: i32) {
        self.outputs.remove(&partition);
    }

    pub fn is_followed(&self) -> bool {
        !self.outputs.is_empty()
    }

    /// `topic` is the output that these records go with.
    pub fn restart(&mut self, topic: &str, log: &dyn Log) -> Result<Option<Start>> {
        self.waiting.clear();
        let Some(next) = self.outputs.values().map(|output| output.next).min() else { return Ok(None) };
        // A progress record that retention has removed only held the watermark lower than later ones do.
        let one = std::slice::from_ref(&self.partition);
        let (first, end) = (log.offsets(one, Seek::First)?[0], log.offsets(one, Seek::End)?[0]);
        self.outputs
            .values_mut()
            .filter(|output| output.next > end)
            .for_each(|gone| *gone = OutputPartition::default());
        self.cursor.position = if next > end { first } else { next.max(first) };
        self.cursor.note.history.last = None;
        self.ends = (end, log.offsets(&log.partitions(topic)?, Seek::End)?);
        Ok(Some(self.cursor.restart(&self.partition)))
    }

    pub fn take(&mut self, fetched: Fetched<'_>, now: EventTime) -> Result<()> {
        let range = self.cursor.advance(fetched, now);
        let Fetched::Records(records) = fetched else { return Ok(()) };
        for index in range {
            let mut reader = Reader::new(records.raw(index));
            check_format(reader.u8()?)?;
            let update = WatermarkUpdate::read(&mut reader)?;
            let mut reached: Vec<_> =
                (0..reader.count()?).map(|_| reader.i64().map(Offset)).collect::<Result<_, _>>()?;
            // An older record that counts further is of an output that has since been made again or cut short.
            if records.offset(index) < self.ends.0 {
                reached
                    .iter_mut()
                    .zip(&self.ends.1)
                    .for_each(|(reached, end)| *reached = (*reached).min(*end));
            }
            self.waiting.push_back(ProgressRecord { offset: records.offset(index), update, reached });
        }
        Ok(())
    }

    /// Applies the progress records that an output partition has reached at `position`. Gives the highest watermark
    /// among them. It is idle if the writing job is idle and no record is left to apply.
    pub fn status(&mut self, partition: i32, position: Offset) -> WatermarkStatus {
        let Some(output) = self.outputs.get_mut(&partition) else { return WatermarkStatus::UNKNOWN };
        let mut watermark = EventTime::MIN;
        for record in self.waiting.range(self.waiting.partition_point(|record| record.offset < output.next)..)
        {
            if record.reached.get(partition as usize).is_some_and(|reached| *reached > position) {
                return WatermarkStatus::active(watermark);
            }
            output.apply(record);
            watermark = watermark.max(output.combined.status().watermark);
        }
        WatermarkStatus { watermark, idle: output.combined.status().idle }
    }

    /// Where a new owner of the partition should start reading the progress topic.
    pub fn resume_at(&self, partition: i32) -> Option<Offset> {
        let output = self.outputs.get(&partition)?;
        Some(output.last_update_at.values().flatten().min().copied().unwrap_or(output.began))
    }

    /// Forgets the records that every output partition has applied, and pauses the topic if too many are left.
    pub fn trim(&mut self, log: &dyn Log) -> Result<()> {
        let applied = self.outputs.values().map(|output| output.next).min().unwrap_or(Offset(i64::MAX));
        self.waiting.drain(..self.waiting.partition_point(|record| record.offset < applied));
        let limit = if self.cursor.paused { MAX_WAITING / 2 } else { MAX_WAITING };
        self.cursor.set_paused(&self.partition, self.waiting.len() > limit, log)
    }
}

impl OutputPartition {
    fn apply(&mut self, record: &ProgressRecord) {
        let update = &record.update;
        self.combined.apply(update);
        self.next = record.offset.next();
        if update.is_new_owner {
            self.last_update_at.retain(|topic, _| update.topics.iter().any(|(listed, _)| listed == topic));
        }
        for (place, (topic, partitions)) in update.topics.iter().enumerate() {
            let last_update_at = self.last_update_at.entry(topic.clone()).or_default();
            last_update_at.resize(last_update_at.len().max(*partitions), self.began);
            for (_, partition, _) in update.statuses.iter().filter(|entry| entry.0 == place) {
                last_update_at[*partition] = record.offset;
            }
        }
    }
}
