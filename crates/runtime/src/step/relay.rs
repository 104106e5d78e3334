//! Watermarks across a public topic.
//!
//! A job writes its marks to its `progress` topic with the offsets that its output had reached. A reader of
//! one output partition applies each such record, in order, once it has read that far.

use std::collections::{BTreeMap, VecDeque};

use tidemark_core::EventTime;
use tidemark_core::codec::{Put, Reader};

use super::commit::Position;
use super::cursors::Cursor;
use super::ledger::{FORMAT, check_format};
use super::log::{Log, Seek, Start};
use super::marks::{Feed, Frontier, Mark, Marks};
use crate::failure::Result;
use crate::records::{Fetched, Offset, Partition};

/// Reading of the progress topic waits while this many records wait for the data to catch up.
const MAX_WAITING: usize = 20_000;

impl Marks {
    /// A record of the progress topic. `reached` has the end of each partition of the output.
    pub fn to_progress(&self, reached: &[Offset]) -> Vec<u8> {
        let mut record = vec![FORMAT];
        self.write(&mut record);
        record.put_usize(reached.len());
        reached.iter().for_each(|offset| record.put_i64(offset.0));
        record
    }
}

struct Waiting {
    offset: Offset,
    marks: Marks,
    reached: Vec<Offset>,
}

/// One partition of the output, as far as its reader has applied the progress records.
#[derive(Default)]
struct Follower {
    began: Offset,
    next: Offset,
    frontier: Frontier,
    /// Where each sender last spoke. Reading again from the least of these restores the frontier.
    heard: BTreeMap<Feed, Vec<Offset>>,
}

pub(super) struct Relay {
    pub partition: Partition,
    pub cursor: Cursor,
    waiting: VecDeque<Waiting>,
    followers: BTreeMap<i32, Follower>,
    /// Where this topic ended when reading began, and where each partition of the output ended just after.
    ends: (Offset, Vec<Offset>),
}

impl Relay {
    pub fn new(topic: &str) -> Self {
        Self {
            partition: Partition::new(topic, 0),
            cursor: Cursor::new(Position::default(), EventTime::MIN),
            waiting: VecDeque::new(),
            followers: BTreeMap::new(),
            ends: Default::default(),
        }
    }

    pub fn follow(&mut self, partition: i32, from: Offset) {
        self.followers.insert(partition, Follower { began: from, next: from, ..Follower::default() });
    }

    pub fn unfollow(&mut self, partition: i32) {
        self.followers.remove(&partition);
    }

    pub fn is_followed(&self) -> bool {
        !self.followers.is_empty()
    }

    /// `topic` is the output that these records go with.
    pub fn restart(&mut self, topic: &str, log: &dyn Log) -> Result<Option<Start>> {
        self.waiting.clear();
        let Some(next) = self.followers.values().map(|follower| follower.next).min() else { return Ok(None) };
        // A progress record that retention has removed only held the watermark lower than later ones do.
        let one = std::slice::from_ref(&self.partition);
        let (first, end) = (log.offsets(one, Seek::First)?[0], log.offsets(one, Seek::End)?[0]);
        self.followers
            .values_mut()
            .filter(|follower| follower.next > end)
            .for_each(|gone| *gone = Follower::default());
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
            let marks = Marks::read(&mut reader)?;
            let mut reached: Vec<_> =
                (0..reader.count()?).map(|_| reader.i64().map(Offset)).collect::<Result<_, _>>()?;
            // An older record that counts further is of an output that has since been made again or cut short.
            if records.offset(index) < self.ends.0 {
                reached
                    .iter_mut()
                    .zip(&self.ends.1)
                    .for_each(|(reached, end)| *reached = (*reached).min(*end));
            }
            self.waiting.push_back(Waiting { offset: records.offset(index), marks, reached });
        }
        Ok(())
    }

    /// Applies what a partition read up to `position` may. Gives the highest watermark on the way, and
    /// whether the writer is idle with nothing left to apply.
    pub fn mark(&mut self, partition: i32, position: Offset) -> Mark {
        let Some(follower) = self.followers.get_mut(&partition) else { return Mark::UNHEARD };
        let mut watermark = EventTime::MIN;
        for record in
            self.waiting.range(self.waiting.partition_point(|record| record.offset < follower.next)..)
        {
            if record.reached.get(partition as usize).is_some_and(|reached| *reached > position) {
                return Mark::active(watermark);
            }
            follower.apply(record);
            watermark = watermark.max(follower.frontier.mark().watermark);
        }
        Mark { watermark, idle: follower.frontier.mark().idle }
    }

    /// Where a new owner of the partition should start reading the progress topic.
    pub fn resume_at(&self, partition: i32) -> Option<Offset> {
        let follower = self.followers.get(&partition)?;
        Some(follower.heard.values().flatten().min().copied().unwrap_or(follower.began))
    }

    /// Forgets the records that every follower has applied, and keeps the rest bounded.
    pub fn trim(&mut self, log: &dyn Log) -> Result<()> {
        let applied = self.followers.values().map(|follower| follower.next).min().unwrap_or(Offset(i64::MAX));
        self.waiting.drain(..self.waiting.partition_point(|record| record.offset < applied));
        let limit = if self.cursor.paused { MAX_WAITING / 2 } else { MAX_WAITING };
        self.cursor.set_paused(&self.partition, self.waiting.len() > limit, log)
    }
}

impl Follower {
    fn apply(&mut self, record: &Waiting) {
        let marks = &record.marks;
        self.frontier.apply(marks);
        self.next = record.offset.next();
        if marks.fresh {
            self.heard.retain(|feed, _| marks.roster.iter().any(|(listed, _)| listed == feed));
        }
        for (place, (feed, partitions)) in marks.roster.iter().enumerate() {
            let heard = self.heard.entry(feed.clone()).or_default();
            heard.resize(heard.len().max(*partitions), self.began);
            for (_, partition, _) in marks.senders.iter().filter(|sender| sender.0 == place) {
                heard[*partition] = record.offset;
            }
        }
    }
}
