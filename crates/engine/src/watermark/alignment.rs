//! Pauses a partition that is far ahead, in event time, of another partition that has a backlog.
//!
//! The rows of the partition that is ahead could only wait in the job's state. A slow partition with no backlog
//! causes no pause, since waiting would not make it faster.

use std::collections::{BTreeMap, VecDeque};

use tidemark_core::{EventTime, Span};

use super::partition::PartitionWatermarks;
use crate::failure::Result;
use crate::input::{Cursor, Cursors};
use crate::log::Log;
use crate::records::Partition;
use crate::timer::Every;

/// How many records a partition may be read beyond the slowest one's watermark.
const MAX_AHEAD: u64 = 100_000;

/// A partition with no more rows than this unread is keeping up.
const BACKLOG: u64 = 2000;

/// Records are counted in steps of this many, to bound the bookkeeping.
const STEP: u64 = MAX_AHEAD / 100;

pub struct Aligner {
    /// For each partition, the watermark that it had reached after each step's records.
    ahead: BTreeMap<Partition, VecDeque<(EventTime, u64)>>,
    /// The least watermark among other copies' partitions that have a backlog.
    elsewhere: Option<EventTime>,
    ask: Every,
}

impl Aligner {
    pub fn new() -> Self {
        Self { ahead: BTreeMap::new(), elsewhere: None, ask: Every::new(Span::millis(200)) }
    }

    pub fn note(&mut self, partition: &Partition, watermark: EventTime, records: u64) {
        let steps = self.ahead.entry(partition.clone()).or_default();
        match steps.back_mut() {
            Some(last) if last.1 < STEP => *last = (watermark, last.1 + records),
            _ => steps.push_back((watermark, records)),
        }
        if steps.len() as u64 > 2 * MAX_AHEAD / STEP {
            steps.pop_front();
        }
    }

    /// Pauses and resumes partitions. Says whether a partition's backlog has begun or ended, which other copies
    /// learn from the next commit.
    pub fn apply(
        &mut self,
        cursors: &mut Cursors,
        watermarks: &PartitionWatermarks,
        log: &dyn Log,
    ) -> Result<bool> {
        self.ahead.retain(|partition, _| cursors.owned.contains_key(partition));
        let mut changed = false;
        for (partition, cursor) in &mut cursors.owned {
            let behind = has_backlog(partition, cursor, log);
            changed |= std::mem::replace(&mut cursor.note.behind, behind) != behind;
        }
        let behind =
            || cursors.owned.iter().filter(|(_, cursor)| cursor.note.behind).map(|(partition, _)| partition);
        if behind().next().is_none() {
            self.elsewhere = None;
        } else if self.ask.tick(log.now())
            && let Some(positions) = log.try_committed_positions(&cursors.others())
        {
            let notes = positions.into_iter().flatten().map(|position| position.note);
            self.elsewhere =
                notes.filter(|note| note.behind).filter_map(|note| note.watermark).min().map(EventTime);
        }
        let slowest =
            behind().filter_map(|partition| watermarks.watermark(partition)).chain(self.elsewhere).min();
        for (partition, cursor) in cursors.owned.iter_mut().filter(|(_, cursor)| !cursor.is_finished()) {
            let steps = self.ahead.get(partition).into_iter().flatten();
            let beyond = steps.filter(|(watermark, _)| slowest.is_some_and(|slowest| *watermark > slowest));
            let limit = if cursor.paused { MAX_AHEAD / 2 } else { MAX_AHEAD };
            cursor.set_paused(partition, beyond.map(|(_, records)| records).sum::<u64>() > limit, log)?;
        }
        Ok(changed)
    }
}

fn has_backlog(partition: &Partition, cursor: &Cursor, log: &dyn Log) -> bool {
    let unread = log.known_end(partition).map(|end| cursor.position.until(end) * cursor.rows_a_record);
    !cursor.is_finished()
        && (cursor.paused || (!cursor.at_end && unread.is_none_or(|unread| unread > BACKLOG)))
}
