//! How far a step has read each of its partitions.

use std::collections::BTreeMap;
use std::ops::Range;

use tidemark_core::{EventTime, Span};

use super::commit::{Note, Position};
use super::finish::Finish;
use super::history::LastRecord;
use super::log::{Log, Start};
use crate::failure::Result;
use crate::records::{Fetched, Offset, Partition, index_at};

/// Transaction markers move a position too. They are committed only once records have stopped coming.
const QUIET: Span = Span::seconds(1);

#[derive(Debug)]
pub(super) struct Cursor {
    /// The next offset to read.
    pub position: Offset,
    pub note: Note,
    /// `None` until its first commit here.
    pub committed: Option<Offset>,
    /// The last fetch found nothing more.
    pub at_end: bool,
    /// When it was assigned, or last gave a record.
    pub active: EventTime,
    /// Where a run that ends with its input stops, once that is known.
    pub stop: Option<Offset>,
    /// It has given a record since reading last began, so it can be paused.
    pub can_pause: bool,
    pub paused: bool,
    /// In its last records. A packed stream has many.
    pub rows_a_record: u64,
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

    /// Whether it needs a commit although no record came.
    pub fn has_drifted(&self, now: EventTime) -> bool {
        let settled = self.is_finished() || now - self.active >= QUIET;
        self.committed.is_none_or(|committed| committed != self.position && settled)
    }

    /// Its position, unless no record is expected of it.
    pub fn reading(&self, partition: &Partition) -> Option<(Partition, Offset)> {
        (!self.paused && !self.is_finished()).then(|| (partition.clone(), self.position))
    }

    pub fn lag(&self, partition: &Partition, log: &dyn Log) -> u64 {
        log.known_end(partition).map_or(0, |end| self.position.until(end))
    }

    pub fn find_stop(&mut self, partition: &Partition, finish: Option<&Finish>, log: &dyn Log) -> Result<()> {
        if let (None, Some(finish)) = (self.stop, finish) {
            self.stop = finish.end(partition, log)?;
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

    /// Reading goes on behind the last record, the one place whose leader epoch is known. Only markers follow it.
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
pub(super) struct Cursors {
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
    pub fn find_stops(&mut self, finish: Option<&Finish>, log: &dyn Log) -> Result<()> {
        for (partition, cursor) in &mut self.owned {
            cursor.find_stop(partition, finish, log)?;
            if cursor.is_finished() && !cursor.at_end {
                cursor.set_paused(partition, true, log)?;
            }
        }
        Ok(())
    }

    /// Whether all that there is to read has been read.
    pub fn are_at_end(&self) -> bool {
        self.owned.values().all(|cursor| cursor.at_end || cursor.is_finished())
    }

    pub fn are_finished(&self) -> bool {
        self.owned.values().all(|cursor| cursor.is_finished() && cursor.committed == Some(cursor.position))
    }
}
