//! How far a step has read each of its partitions.

use std::collections::BTreeMap;
use std::ops::Range;

use tidemark_core::{EventTime, Span};

use super::end::InputEnd;
use super::history::LastRecord;
use crate::commit::{OffsetMetadata, Position};
use crate::failure::Result;
use crate::log::{Log, Start};
use crate::records::{Fetched, Offset, Partition, index_at};

/// Transaction markers move a position too. A position that only they have moved is committed after this long with
/// no record.
const QUIET: Span = Span::seconds(1);

#[derive(Debug)]
pub struct Cursor {
    /// The next offset to read.
    pub position: Offset,
    pub note: OffsetMetadata,
    /// The last offset that this copy has committed for the partition.
    pub committed: Option<Offset>,
    /// The last fetch found nothing more.
    pub at_end: bool,
    /// When the partition was assigned, or last gave a record.
    pub active: EventTime,
    /// Where a run that ends with its input stops, once that is known.
    pub stop: Option<Offset>,
    /// The partition has given a record since reading last began, so it can be paused.
    pub can_pause: bool,
    pub paused: bool,
    /// How many rows each of the last records held. On a packed stream that is many.
    pub rows_a_record: u64,
    /// About how large the last records were.
    record_bytes: u64,
}

impl Cursor {
    pub fn new(Position { offset, note }: Position, now: EventTime) -> Self {
        Self {
            position: offset,
            note,
            committed: None,
            at_end: false,
            active: now,
            stop: None,
            can_pause: false,
            paused: false,
            rows_a_record: 1,
            record_bytes: 0,
        }
    }

    /// Moves past what was fetched, and gives the records that are new and before the stop.
    pub fn advance(&mut self, fetched: Fetched<'_>, now: EventTime) -> Range<usize> {
        let stop = self.stop.unwrap_or(Offset(i64::MAX));
        match fetched {
            Fetched::End(end) => {
                self.at_end = end >= self.position;
                self.position = self.position.max(end.min(stop));
                0..0
            }
            Fetched::Records(records) => {
                let (first, end) = (index_at(records, self.position), index_at(records, stop));
                self.position = self.position.max(records.offset(records.count() - 1).next().min(stop));
                (self.at_end, self.active, self.can_pause) = (false, now, true);
                if first < end {
                    self.record_bytes = records.raw(first).len().max(records.raw(end - 1).len()) as u64;
                    let next = records.offset(end - 1).next();
                    self.note.history.last =
                        records.leader_epoch(end - 1).map(|epoch| LastRecord(next.0, epoch));
                }
                first..end.max(first)
            }
        }
    }

    pub fn is_finished(&self) -> bool {
        self.stop.is_some_and(|stop| self.position >= stop)
    }

    /// Whether the position needs a commit although no record came.
    pub fn has_drifted(&self, now: EventTime) -> bool {
        let settled = self.is_finished() || now - self.active >= QUIET;
        self.committed.is_none_or(|committed| committed != self.position && settled)
    }

    /// The partition's position, unless it is paused or finished and so no record is expected.
    pub fn reading(&self, partition: &Partition) -> Option<(Partition, Offset)> {
        (!self.paused && !self.is_finished()).then(|| (partition.clone(), self.position))
    }

    pub fn lag(&self, partition: &Partition, log: &dyn Log) -> u64 {
        log.known_end(partition).map_or(0, |end| self.position.until(end))
    }

    pub fn find_stop(
        &mut self,
        partition: &Partition,
        input_end: Option<&InputEnd>,
        log: &dyn Log,
    ) -> Result<()> {
        if let (None, Some(input_end)) = (self.stop, input_end) {
            self.stop = input_end.end(partition, log)?;
        }
        Ok(())
    }

    pub fn set_paused(&mut self, partition: &Partition, paused: bool, log: &dyn Log) -> Result<()> {
        if paused != self.paused && self.can_pause {
            log.set_paused(partition, paused)?;
            self.paused = paused;
        }
        Ok(())
    }

    /// Where to read from after a rebalance: just after the last record, the one place whose leader epoch is known.
    /// Only transaction markers lie between there and the position.
    pub fn restart(&mut self, partition: &Partition) -> Start {
        (self.at_end, self.can_pause, self.paused) = (false, false, false);
        let last = self.note.history.last;
        Start {
            partition: partition.clone(),
            offset: last.map_or(self.position, |last| self.position.min(Offset(last.0))),
            leader_epoch: last.map(|last| last.1),
        }
    }
}

#[derive(Debug, Default)]
pub struct Cursors {
    pub owned: BTreeMap<Partition, Cursor>,
    /// Every partition of the subscription, whoever owns it.
    pub all: Vec<Partition>,
}

impl Cursors {
    /// The partitions that other copies read.
    pub fn others(&self) -> Vec<Partition> {
        self.all.iter().filter(|partition| !self.owned.contains_key(partition)).cloned().collect()
    }

    pub fn restart(&mut self) -> Vec<Start> {
        self.owned.iter_mut().map(|(partition, cursor)| cursor.restart(partition)).collect()
    }

    /// Learns where each partition stops, and reads no further there.
    pub fn find_stops(&mut self, input_end: Option<&InputEnd>, log: &dyn Log) -> Result<()> {
        for (partition, cursor) in &mut self.owned {
            cursor.find_stop(partition, input_end, log)?;
            if cursor.is_finished() && !cursor.at_end {
                cursor.set_paused(partition, true, log)?;
            }
        }
        Ok(())
    }

    /// About how many bytes wait to be read.
    pub fn unread_bytes(&self, log: &dyn Log) -> u64 {
        let unread = self.owned.iter().filter(|(_, cursor)| !cursor.at_end && !cursor.is_finished());
        unread
            .map(|(partition, cursor)| cursor.lag(partition, log).saturating_mul(cursor.record_bytes))
            .fold(0, u64::saturating_add)
    }

    pub fn owns_all(&self) -> bool {
        self.all.iter().all(|partition| self.owned.contains_key(partition))
    }

    /// Whether all that there is to read has been read.
    pub fn are_at_end(&self) -> bool {
        self.owned.values().all(|cursor| cursor.at_end || cursor.is_finished())
    }

    pub fn are_finished(&self) -> bool {
        self.owned.values().all(|cursor| cursor.is_finished() && cursor.committed == Some(cursor.position))
    }
}
