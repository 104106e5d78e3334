//! The watermarks of a job's input partitions, and how they combine into the job's own.
//!
//! A watermark belongs to a partition, not to a process, so it is the same whichever copy reads that partition.

use std::collections::BTreeMap;

use tidemark_core::codec::{Put, Reader};
use tidemark_core::{EventTime, Fault};

/// More partitions than any topic has, so that a damaged record cannot ask for all memory.
const MAX_PARTITIONS: usize = 1 << 20;

/// A partition's watermark, and whether the partition is idle.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct WatermarkStatus {
    pub watermark: EventTime,
    pub idle: bool,
}

impl WatermarkStatus {
    /// The status of a partition that has not reported yet. The job's watermark does not move until every input
    /// partition has reported one.
    pub const UNKNOWN: Self = Self::active(EventTime::MIN);

    pub const fn active(watermark: EventTime) -> Self {
        Self { watermark, idle: false }
    }

    /// The least watermark among the partitions that are not idle. If all are idle, the greatest.
    pub fn combine(statuses: impl Iterator<Item = Self>) -> Option<Self> {
        statuses.reduce(|left, right| match (left.idle, right.idle) {
            (false, false) => Self::active(left.watermark.min(right.watermark)),
            (true, true) => Self { watermark: left.watermark.max(right.watermark), idle: true },
            (false, true) => left,
            (true, false) => right,
        })
    }
}

/// One topic as one of a job's inputs.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct InputTopic {
    pub input: usize,
    pub topic: String,
}

impl InputTopic {
    /// Stands for a job's shuffle topic, in the `progress` records that its merge step writes.
    pub const MERGE_STEP: Self = Self { input: 0, topic: String::new() };
}

/// The new status of some of a job's input partitions.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct WatermarkUpdate {
    /// The copy that sends this has just been given partitions. Records may have arrived while nobody read them, so
    /// no partition counts as idle until it is reported idle again.
    pub is_new_owner: bool,
    /// Every input topic of the job, with its number of partitions.
    pub topics: Vec<(InputTopic, usize)>,
    /// For each partition that is reported: its topic's index in `topics`, its own index, and its status.
    pub statuses: Vec<(usize, usize, WatermarkStatus)>,
}

impl WatermarkUpdate {
    /// For a job that has one partition of each input, as in a run over files.
    pub fn of_inputs(watermarks: &[EventTime]) -> Self {
        let mut update = Self::default();
        for (input, watermark) in watermarks.iter().enumerate() {
            update.topics.push((InputTopic { input, topic: String::new() }, 1));
            update.statuses.push((input, 0, WatermarkStatus::active(*watermark)));
        }
        update
    }

    pub fn write(&self, out: &mut Vec<u8>) {
        out.put_bool(self.is_new_owner);
        out.put_usize(self.topics.len());
        for (topic, partitions) in &self.topics {
            out.put_usize(topic.input);
            out.put_str(&topic.topic);
            out.put_usize(*partitions);
        }
        out.put_usize(self.statuses.len());
        for (topic, partition, status) in &self.statuses {
            out.put_usize(*topic);
            out.put_usize(*partition);
            out.put_time(status.watermark);
            out.put_bool(status.idle);
        }
    }

    pub fn read(reader: &mut Reader<'_>) -> Result<Self, Fault> {
        let mut update = Self { is_new_owner: reader.bool()?, ..Self::default() };
        for _ in 0..reader.count()? {
            let topic = InputTopic { input: reader.usize()?, topic: reader.str()?.to_owned() };
            update.topics.push((topic, reader.usize()?));
        }
        for _ in 0..reader.count()? {
            let (topic, partition) = (reader.usize()?, reader.usize()?);
            update.statuses.push((
                topic,
                partition,
                WatermarkStatus { watermark: reader.time()?, idle: reader.bool()? },
            ));
        }
        let listed = |(topic, partition, _): &(usize, usize, WatermarkStatus)| {
            update.topics.get(*topic).is_some_and(|(_, partitions)| partition < partitions)
        };
        let partitions =
            update.topics.iter().fold(0, |sum: usize, (_, partitions)| sum.saturating_add(*partitions));
        if update.statuses.iter().all(listed) && partitions <= MAX_PARTITIONS {
            Ok(update)
        } else {
            Err(Fault::Damaged("a watermark comes from an unknown sender"))
        }
    }
}

/// The latest status of every input partition of a job.
#[derive(Clone, Debug, Default)]
pub struct CombinedWatermark(BTreeMap<InputTopic, Vec<WatermarkStatus>>);

impl CombinedWatermark {
    pub fn apply(&mut self, update: &WatermarkUpdate) {
        if update.is_new_owner {
            self.0.retain(|topic, _| update.topics.iter().any(|(listed, _)| listed == topic));
            self.0.values_mut().flatten().for_each(|status| status.idle = false);
        }
        for (place, (topic, partitions)) in update.topics.iter().enumerate() {
            let known = self.0.entry(topic.clone()).or_default();
            known.resize(known.len().max(*partitions), WatermarkStatus::UNKNOWN);
            for (_, partition, status) in update.statuses.iter().filter(|entry| entry.0 == place) {
                known[*partition] = *status;
            }
        }
    }

    pub fn status(&self) -> WatermarkStatus {
        let statuses = self.0.values().flatten().copied();
        // All partitions of a merge step are sent the same watermarks. One that is idle at an earlier time than
        // another has just not read them yet, and its rows are still to come. So here the least always counts.
        let least = |left: WatermarkStatus, right: WatermarkStatus| WatermarkStatus {
            watermark: left.watermark.min(right.watermark),
            idle: left.idle && right.idle,
        };
        let is_merge_step = self.0.keys().all(|topic| *topic == InputTopic::MERGE_STEP);
        if is_merge_step { statuses.reduce(least) } else { WatermarkStatus::combine(statuses) }
            .unwrap_or(WatermarkStatus::UNKNOWN)
    }

    pub fn input_watermark(&self, input: usize) -> EventTime {
        let statuses = self.0.iter().filter(|(topic, _)| topic.input == input).flat_map(|(_, known)| known);
        WatermarkStatus::combine(statuses.copied()).map_or(EventTime::MIN, |status| status.watermark)
    }

    /// The update that would bring an empty [`CombinedWatermark`] to this one.
    pub fn to_update(&self) -> WatermarkUpdate {
        let mut update = WatermarkUpdate::default();
        for (place, (topic, known)) in self.0.iter().enumerate() {
            update.topics.push((topic.clone(), known.len()));
            update
                .statuses
                .extend(known.iter().enumerate().map(|(partition, status)| (place, partition, *status)));
        }
        update
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn report(
        combined: &mut CombinedWatermark,
        is_new_owner: bool,
        partition: usize,
        watermark: i64,
        idle: bool,
    ) -> (i64, bool) {
        let update = WatermarkUpdate {
            is_new_owner,
            topics: vec![(InputTopic { input: 0, topic: "t".into() }, 2)],
            statuses: vec![(0, partition, WatermarkStatus { watermark: EventTime(watermark), idle })],
        };
        let mut bytes = Vec::new();
        update.write(&mut bytes);
        combined.apply(&WatermarkUpdate::read(&mut Reader::new(&bytes)).unwrap());
        (combined.status().watermark.0, combined.status().idle)
    }

    #[test]
    fn the_least_active_partition_decides() {
        let combined = &mut CombinedWatermark::default();
        assert_eq!(report(combined, true, 0, 50, false), (i64::MIN, false), "one has not reported");
        assert_eq!(report(combined, false, 1, 20, false), (20, false));
        assert_eq!(report(combined, false, 0, 50, true), (20, false));
        assert_eq!(report(combined, false, 1, 20, true), (50, true), "all idle gives the greatest");
        assert_eq!(report(combined, true, 0, 90, false), (20, false), "a new owner voids old idleness");
    }
}
