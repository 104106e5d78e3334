//! Watermarks on their way from senders to a job, and how they combine there.
//!
//! A sender is a partition, not a process, so it is the same whichever copy reads it.

use std::collections::BTreeMap;

use tidemark_core::codec::{Put, Reader};
use tidemark_core::{EventTime, Fault};

/// More partitions than any topic has, so that a damaged record cannot ask for all memory.
const MAX_PARTITIONS: usize = 1 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Mark {
    pub watermark: EventTime,
    pub idle: bool,
}

impl Mark {
    /// A sender not yet heard holds everything back.
    pub const UNHEARD: Self = Self::active(EventTime::MIN);

    pub const fn active(watermark: EventTime) -> Self {
        Self { watermark, idle: false }
    }

    /// The least of those that are not idle; if all are, the greatest.
    pub fn combine(marks: impl Iterator<Item = Self>) -> Option<Self> {
        marks.reduce(|left, right| match (left.idle, right.idle) {
            (false, false) => Self::active(left.watermark.min(right.watermark)),
            (true, true) => Self { watermark: left.watermark.max(right.watermark), idle: true },
            (false, true) => left,
            (true, false) => right,
        })
    }
}

/// One topic as one of a job's inputs.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Feed {
    pub input: usize,
    pub topic: String,
}

impl Feed {
    /// The partitions of a merge step, as the senders of its `progress` records.
    pub const MERGE_STEP: Self = Self { input: 0, topic: String::new() };
}

/// What some senders say.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Marks {
    /// A copy has just been given partitions. Records may have arrived while nobody read them, so no
    /// sender counts as idle until it says so again.
    pub fresh: bool,
    /// Every feed of the job, with its number of partitions.
    pub roster: Vec<(Feed, usize)>,
    /// A place in `roster`, a partition, and its mark.
    pub senders: Vec<(usize, usize, Mark)>,
}

impl Marks {
    pub fn write(&self, out: &mut Vec<u8>) {
        out.put_bool(self.fresh);
        out.put_usize(self.roster.len());
        for (feed, partitions) in &self.roster {
            out.put_usize(feed.input);
            out.put_str(&feed.topic);
            out.put_usize(*partitions);
        }
        out.put_usize(self.senders.len());
        for (feed, partition, mark) in &self.senders {
            out.put_usize(*feed);
            out.put_usize(*partition);
            out.put_time(mark.watermark);
            out.put_bool(mark.idle);
        }
    }

    pub fn read(reader: &mut Reader<'_>) -> Result<Self, Fault> {
        let mut marks = Self { fresh: reader.bool()?, ..Self::default() };
        for _ in 0..reader.count()? {
            let feed = Feed { input: reader.usize()?, topic: reader.str()?.to_owned() };
            marks.roster.push((feed, reader.usize()?));
        }
        for _ in 0..reader.count()? {
            let (feed, partition) = (reader.usize()?, reader.usize()?);
            marks.senders.push((feed, partition, Mark { watermark: reader.time()?, idle: reader.bool()? }));
        }
        let listed = |(feed, partition, _): &(usize, usize, Mark)| {
            marks.roster.get(*feed).is_some_and(|(_, partitions)| partition < partitions)
        };
        let senders =
            marks.roster.iter().fold(0, |sum: usize, (_, partitions)| sum.saturating_add(*partitions));
        if marks.senders.iter().all(listed) && senders <= MAX_PARTITIONS {
            Ok(marks)
        } else {
            Err(Fault::Damaged("a watermark comes from an unknown sender"))
        }
    }
}

/// The last word of every sender.
#[derive(Clone, Debug, Default)]
pub(crate) struct Frontier(BTreeMap<Feed, Vec<Mark>>);

impl Frontier {
    pub fn apply(&mut self, marks: &Marks) {
        if marks.fresh {
            self.0.retain(|feed, _| marks.roster.iter().any(|(listed, _)| listed == feed));
            self.0.values_mut().flatten().for_each(|mark| mark.idle = false);
        }
        for (place, (feed, partitions)) in marks.roster.iter().enumerate() {
            let known = self.0.entry(feed.clone()).or_default();
            known.resize(known.len().max(*partitions), Mark::UNHEARD);
            for (_, partition, mark) in marks.senders.iter().filter(|sender| sender.0 == place) {
                known[*partition] = *mark;
            }
        }
    }

    pub fn mark(&self) -> Mark {
        let marks = self.0.values().flatten().copied();
        // A merge step's partitions all hear the same watermarks. One that is idle at an earlier time than another
        // has yet to get to them, and its rows are still to come.
        let least = |left: Mark, right: Mark| Mark {
            watermark: left.watermark.min(right.watermark),
            idle: left.idle && right.idle,
        };
        let is_merge_step = self.0.keys().all(|feed| *feed == Feed::MERGE_STEP);
        if is_merge_step { marks.reduce(least) } else { Mark::combine(marks) }.unwrap_or(Mark::UNHEARD)
    }

    pub fn input_watermark(&self, input: usize) -> EventTime {
        let marks = self.0.iter().filter(|(feed, _)| feed.input == input).flat_map(|(_, marks)| marks);
        Mark::combine(marks.copied()).map_or(EventTime::MIN, |mark| mark.watermark)
    }

    /// The marks that would bring an empty frontier to this one.
    pub fn to_marks(&self) -> Marks {
        let mut marks = Marks::default();
        for (place, (feed, known)) in self.0.iter().enumerate() {
            marks.roster.push((feed.clone(), known.len()));
            marks.senders.extend(known.iter().enumerate().map(|(partition, mark)| (place, partition, *mark)));
        }
        marks
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn say(
        frontier: &mut Frontier,
        fresh: bool,
        partition: usize,
        watermark: i64,
        idle: bool,
    ) -> (i64, bool) {
        let marks = Marks {
            fresh,
            roster: vec![(Feed { input: 0, topic: "t".into() }, 2)],
            senders: vec![(0, partition, Mark { watermark: EventTime(watermark), idle })],
        };
        let mut bytes = Vec::new();
        marks.write(&mut bytes);
        frontier.apply(&Marks::read(&mut Reader::new(&bytes)).unwrap());
        (frontier.mark().watermark.0, frontier.mark().idle)
    }

    #[test]
    fn the_least_active_sender_decides() {
        let frontier = &mut Frontier::default();
        assert_eq!(say(frontier, true, 0, 50, false), (i64::MIN, false), "one is unheard");
        assert_eq!(say(frontier, false, 1, 20, false), (20, false));
        assert_eq!(say(frontier, false, 0, 50, true), (20, false));
        assert_eq!(say(frontier, false, 1, 20, true), (50, true), "all idle gives the greatest");
        assert_eq!(say(frontier, true, 0, 90, false), (20, false), "a new owner voids old idleness");
    }
}
