//! The watermark of each partition that a first step reads, and when it is idle.

use std::collections::BTreeMap;
use std::sync::Arc;

use tidemark_core::{EventTime, Span};

use super::StepPlan;
use super::cursors::{Cursor, Cursors};
use super::front::Tide;
use super::inputs::Inputs;
use super::log::{Log, Seek, Start};
use super::marks::{Feed, Mark, Marks};
use super::relay::Relay;
use crate::clock::Every;
use crate::failure::Result;
use crate::records::{Fetched, Offset, Partition};
use crate::topics::progress_topic;

/// How often a watermark that follows the clock moves.
const CLOCK_STEP: Span = Span::seconds(1);

/// One partition as one of the job's inputs.
pub(super) struct Sender {
    input: usize,
    pub tide: Tide,
    /// What it would say now.
    mark: Mark,
    /// What it last said.
    said: Option<Mark>,
    assigned: EventTime,
    /// Set when the broker turned out to have more than was read, until that has come.
    doubted: Option<EventTime>,
}

pub(super) struct Senders {
    plan: StepPlan,
    pub by_partition: BTreeMap<Partition, Vec<Sender>>,
    /// By the topic of the data that they go with.
    relays: BTreeMap<Arc<str>, Relay>,
    /// Names each topic by its incarnation, so that the partitions of a deleted one hold nothing back.
    roster: Vec<(Feed, usize)>,
    /// The topic of each entry of the roster.
    topics: Vec<Arc<str>>,
    fresh: bool,
    /// Idleness is said again while there are other copies, since one that starts voids it for all.
    repeat_idle: Every,
    /// Keeps a recent record of each sender in a topic that has retention.
    repeat_all: Every,
}

impl Senders {
    pub fn new(plan: &StepPlan) -> Self {
        let made =
            plan.job.inputs.iter().filter_map(|input| input.stream.topic().zip(input.stream.maker.as_ref()));
        Self {
            by_partition: BTreeMap::new(),
            relays: made
                .map(|(topic, maker)| (topic.into(), Relay::new(&progress_topic(&plan.pipeline, maker))))
                .collect(),
            roster: Vec::new(),
            topics: Vec::new(),
            fresh: false,
            repeat_idle: Every::new(Span::seconds(2)),
            repeat_all: Every::new(Span::hours(1)),
            plan: plan.clone(),
        }
    }

    pub fn assign(&mut self, added: &[Partition], inputs: &Inputs, now: EventTime) {
        let before = std::mem::take(&mut self.roster);
        self.topics.clear();
        for (topic, fed) in &inputs.feeds {
            let last = inputs.cursors.all.iter().rfind(|partition| partition.topic == *topic);
            let count = last.map_or(0, |partition| partition.index as usize + 1);
            let name = inputs.incarnations.get(topic).cloned().unwrap_or_else(|| topic.to_string());
            self.roster.extend(fed.iter().map(|input| (Feed { input: *input, topic: name.clone() }, count)));
            self.topics.extend(fed.iter().map(|_| Arc::clone(topic)));
        }
        // Only a fresh message takes a topic off the job's roster, and this copy's last one put it there.
        if before.iter().any(|(old, _)| self.roster.iter().all(|(feed, _)| feed != old)) {
            self.fresh = true;
            self.by_partition.values_mut().flatten().for_each(|sender| sender.said = None);
        }
        for partition in added {
            let (Some(cursor), Some(fed)) =
                (inputs.cursors.owned.get(partition), inputs.feeds.get(&partition.topic))
            else {
                continue;
            };
            let senders = fed.iter().enumerate().map(|(place, input)| {
                let mut tide = Tide::new(&self.plan.job.inputs[*input].stream);
                tide.newest =
                    cursor.note.newest.get(place).map_or(EventTime::MIN, |newest| EventTime(*newest));
                tide.sent = tide.watermark();
                Sender {
                    input: *input,
                    tide,
                    mark: Mark::active(tide.sent),
                    said: None,
                    assigned: now,
                    doubted: None,
                }
            });
            self.by_partition.insert(partition.clone(), senders.collect());
            if let Some(relay) = self.relays.get_mut(&partition.topic) {
                relay.follow(partition.index, Offset(cursor.note.progress.unwrap_or(0)));
            }
            self.fresh = true;
        }
    }

    pub fn revoke(&mut self, removed: &[Partition]) {
        for partition in removed {
            self.by_partition.remove(partition);
            if let Some(relay) = self.relays.get_mut(&partition.topic) {
                relay.unfollow(partition.index);
            }
        }
    }

    /// Where to read the progress topics from.
    pub fn restart(&mut self, log: &dyn Log) -> Result<Vec<Start>> {
        self.relays.iter_mut().filter_map(|(topic, relay)| relay.restart(topic, log).transpose()).collect()
    }

    /// The positions on the progress topics that are being read.
    pub fn reading(&self) -> impl Iterator<Item = (Partition, Offset)> {
        self.relays
            .values()
            .filter(|relay| relay.is_followed())
            .filter_map(|relay| relay.cursor.reading(&relay.partition))
    }

    pub fn take_progress(
        &mut self,
        partition: &Partition,
        fetched: Fetched<'_>,
        now: EventTime,
    ) -> Result<()> {
        let relay = self.relays.values_mut().find(|relay| relay.partition == *partition);
        relay.map_or(Ok(()), |relay| relay.take(fetched, now))
    }

    /// Works out each sender's mark, and says whether there is something to tell.
    pub fn update(&mut self, cursors: &Cursors, log: &dyn Log) -> Result<bool> {
        let (now, finish) = (log.now(), self.plan.finish.as_ref());
        for (partition, senders) in &mut self.by_partition {
            let cursor = &cursors.owned[partition];
            for sender in senders {
                let options = &self.plan.job.inputs[sender.input].stream.options;
                let is_read = |cursor: &Cursor, since: EventTime| match finish {
                    Some(_) => cursor.is_finished(),
                    None => cursor.at_end && !cursor.paused && now - since >= options.idle,
                };
                let trusted = sender.doubted.is_none_or(|doubted| now - doubted >= CLOCK_STEP);
                sender.mark = if let Some(relay) = self.relays.get_mut(&partition.topic) {
                    let given = relay.mark(partition.index, cursor.position);
                    sender.tide.newest = sender.tide.newest.max(given.watermark);
                    // The writer's idleness is history until all that it wrote since has been read.
                    let is_current =
                        is_read(cursor, sender.assigned) && is_read(&relay.cursor, sender.assigned);
                    Mark { watermark: sender.tide.watermark(), idle: given.idle && is_current && trusted }
                } else if !is_read(cursor, cursor.active) || !trusted {
                    Mark::active(sender.tide.watermark())
                } else if finish.is_some_and(|finish| finish.closes) {
                    Mark::active(EventTime::MAX)
                } else if options.advance_when_idle {
                    let by_clock = now.floor(CLOCK_STEP) - options.watermark;
                    Mark { watermark: sender.tide.watermark().max(by_clock), idle: true }
                } else {
                    Mark { watermark: sender.tide.watermark(), idle: true }
                };
            }
        }
        for relay in self.relays.values_mut().filter(|relay| relay.is_followed()) {
            relay.cursor.find_stop(&relay.partition, finish, log)?;
            relay.trim(log)?;
        }
        let shared = self.by_partition.len() < cursors.all.len();
        let repeats = |sender: &Sender| {
            self.repeat_all.is_due(now) || (sender.mark.idle && shared && self.repeat_idle.is_due(now))
        };
        Ok(self
            .by_partition
            .values()
            .flatten()
            .any(|sender| sender.said != Some(sender.mark) || repeats(sender)))
    }

    /// Asks the broker whether the partitions that look idle are. After a stall, what the last fetch saw
    /// is out of date, and an open transaction hides records from it.
    pub fn confirm_idle(&mut self, cursors: &Cursors, log: &dyn Log) -> Result<()> {
        let idle =
            self.by_partition.iter().filter(|(_, senders)| senders.iter().any(|sender| sender.mark.idle));
        let mut read: BTreeMap<Partition, Offset> = BTreeMap::new();
        for (partition, _) in idle.filter(|_| self.plan.finish.is_none()) {
            read.insert(partition.clone(), cursors.owned[partition].position);
            read.extend(
                self.relays
                    .get(&partition.topic)
                    .map(|relay| (relay.partition.clone(), relay.cursor.position)),
            );
        }
        let asked: Vec<Partition> = read.keys().cloned().collect();
        let ends = log.offsets(&asked, Seek::End)?;
        let unread: Vec<&Partition> = asked
            .iter()
            .zip(ends)
            .filter(|(asked, end)| read[*asked] < *end)
            .map(|(asked, _)| asked)
            .collect();
        for (partition, senders) in &mut self.by_partition {
            let relay = self.relays.get(&partition.topic);
            if unread.contains(&partition) || relay.is_some_and(|relay| unread.contains(&&relay.partition)) {
                for sender in senders {
                    (sender.mark, sender.doubted) = (Mark::active(sender.tide.watermark()), Some(log.now()));
                }
            }
        }
        Ok(())
    }

    /// The marks that go ahead of a commit's rows: they only take back idleness.
    pub fn wakings(&self) -> Option<Marks> {
        let mut marks = self.marks(|sender| match sender.said {
            Some(said) if said.idle && !sender.mark.idle => {
                Some(Mark::active(said.watermark.min(sender.mark.watermark)))
            }
            _ => None,
        });
        marks.fresh = self.fresh;
        (marks.fresh || !marks.senders.is_empty()).then_some(marks)
    }

    /// Every sender's mark, which counts as said. Each partition's note gets what a new owner needs.
    pub fn say(&mut self, cursors: &mut Cursors, now: EventTime) -> Marks {
        let mut marks = self.marks(|sender| Some(sender.mark));
        marks.fresh = std::mem::take(&mut self.fresh);
        self.repeat_idle.done(now);
        self.repeat_all.done(now);
        for (partition, senders) in &mut self.by_partition {
            for sender in senders.iter_mut() {
                (sender.said, sender.tide.sent) = (Some(sender.mark), sender.mark.watermark);
            }
            let Some(cursor) = cursors.owned.get_mut(partition) else { continue };
            cursor.note.newest = senders.iter().map(|sender| sender.tide.newest.0).collect();
            cursor.note.watermark = senders.iter().map(|sender| sender.mark.watermark.0).min();
            cursor.note.idle = senders.iter().all(|sender| sender.mark.idle);
            let relay = self.relays.get(&partition.topic);
            cursor.note.progress =
                relay.and_then(|relay| relay.resume_at(partition.index)).map(|offset| offset.0);
        }
        marks
    }

    /// A message from one sender, whose mark is still to be filled in.
    pub fn message_from(&self, partition: &Partition, input: usize) -> Marks {
        let senders =
            self.place(partition, input).map(|place| (place, partition.index as usize, Mark::UNHEARD));
        Marks { fresh: false, roster: self.roster.clone(), senders: senders.into_iter().collect() }
    }

    fn marks(&self, mark: impl Fn(&Sender) -> Option<Mark>) -> Marks {
        let senders = self
            .by_partition
            .iter()
            .flat_map(|(partition, senders)| senders.iter().map(move |sender| (partition, sender)));
        let said = senders.filter_map(|(partition, sender)| {
            Some((self.place(partition, sender.input)?, partition.index as usize, mark(sender)?))
        });
        Marks { fresh: false, roster: self.roster.clone(), senders: said.collect() }
    }

    fn place(&self, partition: &Partition, input: usize) -> Option<usize> {
        self.roster
            .iter()
            .zip(&self.topics)
            .position(|((feed, _), topic)| feed.input == input && *topic == partition.topic)
    }

    /// The least watermark of a partition's senders, read off its rows or given.
    pub fn watermark(&self, partition: &Partition) -> Option<EventTime> {
        self.by_partition.get(partition)?.iter().map(|sender| sender.tide.watermark()).min()
    }

    /// The watermark over this copy's partitions.
    pub fn least(&self) -> Option<EventTime> {
        Mark::combine(self.by_partition.values().flatten().map(|sender| sender.mark))
            .map(|mark| mark.watermark)
    }

    /// Whether the progress topics are read to their stops, and every sender has spoken since.
    pub fn are_finished(&self) -> bool {
        self.relays.values().all(|relay| !relay.is_followed() || relay.cursor.is_finished())
            && self.by_partition.values().flatten().all(|sender| sender.said == Some(sender.mark))
    }
}
