//! The [`Log`] of one simulated copy. It panics when a step does what real Kafka would let go wrong quietly.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::rc::Rc;
use std::sync::Arc;
use std::task::Waker;

use tidemark_core::{EventTime, Span};
use tidemark_engine::commit::{Commit, Position, TRANSACTION_TIMEOUT, Ticket};
use tidemark_engine::failure::{Failure, Result};
use tidemark_engine::input::{LastRecord, PartitionInfo, TopicId};
use tidemark_engine::log::{Log, Outcome, Rebalance, RecordLimits, Seek, Start, Table, Take, TakeOne};
use tidemark_engine::records::{Buffer, Fetched, NULL_VALUE, Offset, Outgoing, Partition, Records, Stamp};
use tidemark_engine::step::StepPlan;
use tidemark_engine::topics::JobTopics;

use super::broker::{Broker, Entry, Visibility};
use super::stalls::Stall;

#[derive(Default)]
struct Fetcher {
    next: Offset,
    after_last: Offset,
    /// That of the record before `after_last`, and the topic id that it belongs to.
    leader_epoch: Option<(i32, TopicId)>,
    told_end: Option<Offset>,
    has_given: bool,
    /// How many more fetches it answers, once it is paused.
    paused: Option<usize>,
    /// It gives nothing more, and says nothing of that.
    is_stuck: bool,
}

struct GroupTicket {
    group: String,
    instance: u64,
    session: u64,
    generation: u64,
}

impl GroupTicket {
    fn is_valid(&self, broker: &Broker) -> bool {
        broker.groups.get(&self.group).is_some_and(|group| {
            group.sessions.get(&self.instance) == Some(&self.session) && group.generation == self.generation
        })
    }
}

pub(super) struct SimulatedMember {
    broker: Rc<RefCell<Broker>>,
    group: String,
    topics: JobTopics,
    instance: u64,
    session: u64,
    fetchers: RefCell<BTreeMap<Partition, Fetcher>>,
    /// What it has been asked to give up.
    revoking: RefCell<Option<Vec<Partition>>>,
    /// Joining, and each revocation, is followed by an assignment even if that is empty.
    awaits_assignment: Cell<bool>,
    /// The commit that overlaps the step's work.
    writing: RefCell<Option<Arc<Commit>>>,
    stall: Stall,
}

impl SimulatedMember {
    pub fn connect(broker: &Rc<RefCell<Broker>>, plan: &StepPlan, instance: u64, stall: &Stall) -> Self {
        broker.borrow_mut().end_transaction(instance, false);
        Self {
            session: broker.borrow_mut().dice.next(),
            broker: Rc::clone(broker),
            group: plan.group().to_owned(),
            topics: plan.topics.clone(),
            instance,
            fetchers: RefCell::default(),
            revoking: RefCell::default(),
            awaits_assignment: true.into(),
            writing: RefCell::default(),
            stall: stall.clone(),
        }
    }

    fn own_ticket(&self, broker: &Broker) -> GroupTicket {
        let generation = broker.groups.get(&self.group).map_or(0, |group| group.generation);
        GroupTicket { group: self.group.clone(), instance: self.instance, session: self.session, generation }
    }

    fn is_member(&self, broker: &Broker) -> bool {
        self.own_ticket(broker).is_valid(broker)
    }

    fn write(&self, commit: &Commit, broker: &mut Broker) {
        for (topic, buffer) in commit.records(&self.topics) {
            let largest = buffer.iter().map(|record| record.bytes()).max().unwrap_or(0);
            assert!(
                largest <= broker.limits.output,
                "topic {topic} would refuse a record of {largest} bytes"
            );
            buffer.iter().for_each(|record| broker.append(topic, record, Some(self.instance)));
        }
        if let (Some(watermarks), Some(topic)) = (&commit.progress, &self.topics.output) {
            let ends: Vec<_> = broker
                .partitions(topic)
                .iter()
                .map(|partition| Offset(broker.logs[partition].len() as i64))
                .collect();
            let record = watermarks.to_progress_record(&ends);
            let record = Outgoing { partition: Some(0), value: Some(&record), ..Outgoing::default() };
            broker.append(&self.topics.progress, record, Some(self.instance));
        }
    }

    fn transact(&self, commit: &Commit) -> Result<Outcome> {
        let mut broker = self.broker.borrow_mut();
        assert!(!commit.positions.is_empty(), "a transaction with no offset would not be fenced");
        let took = Span(broker.quota.map_or(0, |quota| commit.bytes() * 1_000_000 / quota) as i64);
        broker.now = broker.now + took.min(TRANSACTION_TIMEOUT);
        if took > TRANSACTION_TIMEOUT {
            return Err(Failure::Transient("the transaction timed out".to_owned()));
        }
        self.write(commit, &mut broker);
        if self.group == self.topics.merge_group {
            let counted = commit.records(&self.topics).filter(|(topic, _)| *topic != self.topics.offsets);
            let records = counted.flat_map(|(_, buffer)| buffer.iter());
            let rest = commit.bytes() - records.map(|record| record.bytes()).max().unwrap_or(0);
            broker.largest_merge_commit = broker.largest_merge_commit.max(rest);
        }
        let mut offsets = vec![(Arc::new(self.own_ticket(&broker)), &commit.positions)];
        offsets
            .extend(commit.read.iter().map(|read| (read.ticket.get().expect("a ticket"), &read.positions)));
        let is_refused = offsets.iter().any(|(ticket, positions)| {
            !ticket.is_valid(&broker) || positions.iter().any(|(partition, _)| broker.log(partition).is_err())
        });
        if is_refused || broker.fault(25) {
            broker.end_transaction(self.instance, false);
            broker.handovers.aborted += u64::from(commit.read.is_some());
            return Ok(Outcome::Aborted);
        }
        for (ticket, positions) in offsets {
            for (partition, _) in positions.iter().filter(|(it, _)| *it.topic != self.topics.retries) {
                let owner = broker.groups[&ticket.group].owner.get(partition);
                assert_eq!(owner, Some(&ticket.instance), "{partition} is not this copy's");
            }
            broker
                .open
                .entry(self.instance)
                .or_default()
                .offsets
                .insert(ticket.group.clone(), positions.clone());
        }
        if broker.fault(40) {
            return Err(Failure::Transient("killed with its transaction open".to_owned()));
        }
        broker.end_transaction(self.instance, true);
        if commit.read.is_some() {
            broker.handovers.committed += 1;
            broker.handovers.overflowed += u64::from(!commit.shuffle.is_empty());
        }
        if broker.fault(40) {
            Err(Failure::Transient("the answer to a commit was lost".to_owned()))
        } else {
            Ok(Outcome::Committed)
        }
    }
}

impl Log for SimulatedMember {
    fn now(&self) -> EventTime {
        self.broker.borrow().now
    }

    fn waker(&self) -> Waker {
        Waker::noop().clone()
    }

    fn topic_names(&self) -> Result<Vec<String>> {
        let broker = self.broker.borrow();
        Ok(broker
            .logs
            .keys()
            .filter(|partition| partition.index == 0)
            .map(|partition| partition.topic.to_string())
            .collect())
    }

    fn partitions(&self, topic: &str) -> Result<Vec<Partition>> {
        Ok(self.broker.borrow().partitions(topic))
    }

    fn offsets(&self, partitions: &[Partition], seek: Seek) -> Result<Vec<Offset>> {
        self.stall.before_look();
        let broker = self.broker.borrow();
        let find = |log: &[Entry]| match seek {
            Seek::First => 0,
            Seek::End => log.len(),
            Seek::Time(time) => log.partition_point(|entry| entry.timestamp < time),
        };
        partitions.iter().map(|partition| Ok(Offset(find(broker.log(partition)?) as i64))).collect()
    }

    fn topic_ids(&self, topics: &[&str]) -> Result<BTreeMap<String, Option<TopicId>>> {
        let broker = self.broker.borrow();
        let existing = topics.iter().filter(|topic| broker.log(&Partition::new(topic, 0)).is_ok());
        Ok(existing.map(|topic| ((*topic).to_owned(), Some(broker.topic_id(topic)))).collect())
    }

    /// Each topic's first incarnation counts as one that format 1 has read, so both kinds of identity occur.
    fn upgraded_id(&self, _topic: &str) -> Option<TopicId> {
        Some("0".to_owned())
    }

    fn inspect(&self, partitions: &[(Partition, Option<LastRecord>)]) -> Result<Vec<PartitionInfo>> {
        self.stall.before_look();
        let broker = self.broker.borrow();
        let find = |(partition, last): &(Partition, Option<LastRecord>)| {
            Ok(PartitionInfo {
                topic_id: Some(broker.topic_id(&partition.topic)),
                upgraded_id: self.upgraded_id(&partition.topic),
                first: Offset(0),
                end: Offset(broker.log(partition)?.len() as i64),
                leader_epoch: Some(broker.leader_epoch(partition)),
                cut_at: last
                    .and_then(|LastRecord(next, epoch)| broker.cut_at(partition, Offset(next), epoch)),
            })
        };
        partitions.iter().map(find).collect()
    }

    fn limits(&self) -> RecordLimits {
        self.broker.borrow().limits
    }

    fn is_throttled(&self) -> bool {
        self.broker.borrow().quota.is_some()
    }

    fn stable_ends(&self, partitions: &[Partition]) -> Result<Vec<Offset>> {
        self.stall.before_look();
        Ok(partitions.iter().map(|partition| self.broker.borrow().stable_end(partition)).collect())
    }

    fn known_end(&self, partition: &Partition) -> Option<Offset> {
        Some(Offset(self.broker.borrow().log(partition).ok()?.len() as i64))
    }

    fn committed_positions(&self, partitions: &[Partition]) -> Result<Vec<Option<Position>>> {
        self.stall.before_look();
        self.broker.borrow_mut().abort_where(|open| open.offsets.contains_key(&self.group));
        Ok(self.try_committed_positions(partitions).unwrap_or_default())
    }

    fn try_committed_positions(&self, partitions: &[Partition]) -> Option<Vec<Option<Position>>> {
        let broker = self.broker.borrow();
        let positions = &broker.groups.get(&self.group)?.positions;
        Some(partitions.iter().map(|partition| positions.get(partition).cloned()).collect())
    }

    fn table(&self, partition: &Partition) -> Result<Table> {
        self.stall.before_look();
        Ok(self.broker.borrow().table(partition))
    }

    fn read_state(&self, range: &(Partition, Offset, Offset), take: &mut TakeOne<'_>) -> Result<()> {
        self.stall.before_look();
        self.read_ranges(std::slice::from_ref(range), &mut |partition, records, index| {
            self.broker.borrow_mut().state_bytes_read += records.raw(index).len();
            take(partition, records, index)
        })
    }

    fn keep_alive(&self) -> Result<()> {
        Ok(())
    }

    /// Gives nothing but those keys, which is the least that a caller may count on.
    fn table_tail(&self, partition: &Partition, keys: &[&[u8]]) -> Result<Table> {
        Ok(self.table(partition)?.into_iter().filter(|(key, _)| keys.contains(&key.as_slice())).collect())
    }

    fn read_ranges(&self, ranges: &[(Partition, Offset, Offset)], take: &mut TakeOne<'_>) -> Result<()> {
        for (partition, first, end) in ranges {
            let log = self.broker.borrow().log(partition)?[first.0 as usize..end.0 as usize].to_vec();
            let entries = (first.0..)
                .map(Offset)
                .zip(log)
                .filter(|(_, entry)| entry.visibility == Visibility::Committed);
            let entries = Entries(entries.collect());
            (0..entries.count()).try_for_each(|index| take(partition, &entries, index))?;
        }
        Ok(())
    }

    fn subscribe(&self, topics: &[String]) -> Result<()> {
        let mut broker = self.broker.borrow_mut();
        let group = broker.groups.entry(self.group.clone()).or_default();
        group.topics = topics.to_vec();
        let earlier = group.sessions.insert(self.instance, self.session);
        if earlier != Some(self.session) {
            group.owner.retain(|_, owner| *owner != self.instance);
        }
        // A copy that comes back under its name gets its partitions with no rebalance.
        if earlier.is_none_or(|earlier| earlier == self.session) {
            broker.reshuffle(&self.group);
        }
        Ok(())
    }

    fn rebalance(&self) -> Result<Option<Rebalance>> {
        let mut broker = self.broker.borrow_mut();
        if !self.is_member(&broker) {
            // A zombie takes a while to notice.
            return if broker.dice.below(8) == 0 {
                Err(Failure::Transient("lost".to_owned()))
            } else {
                Ok(None)
            };
        }
        let group = broker.groups.entry(self.group.clone()).or_default();
        let mine = |by: &BTreeMap<Partition, u64>| -> Vec<Partition> {
            by.iter()
                .filter(|(_, member)| **member == self.instance)
                .map(|(partition, _)| partition.clone())
                .collect()
        };
        let (owned, meant) = (mine(&group.owner), mine(&group.target));
        let removed: Vec<_> = owned.into_iter().filter(|partition| !meant.contains(partition)).collect();
        if !removed.is_empty() && !self.awaits_assignment.get() {
            *self.revoking.borrow_mut() = Some(removed.clone());
            return Ok(Some(Rebalance::Revoked(removed)));
        }
        let added: Vec<_> =
            meant.into_iter().filter(|partition| !group.owner.contains_key(partition)).collect();
        group.owner.extend(added.iter().map(|partition| (partition.clone(), self.instance)));
        Ok((self.awaits_assignment.replace(false) || !added.is_empty()).then_some(Rebalance::Assigned(added)))
    }

    fn read(&self, starts: &[Start]) -> Result<()> {
        let fetcher = |Start { partition, offset, leader_epoch }: &Start| {
            let leader_epoch =
                leader_epoch.map(|epoch| (epoch, self.broker.borrow().topic_id(&partition.topic)));
            (
                partition.clone(),
                Fetcher { next: *offset, after_last: *offset, leader_epoch, ..Fetcher::default() },
            )
        };
        *self.fetchers.borrow_mut() = starts.iter().map(fetcher).collect();
        if let Some(removed) = self.revoking.take() {
            let mut broker = self.broker.borrow_mut();
            broker
                .groups
                .entry(self.group.clone())
                .or_default()
                .owner
                .retain(|partition, _| !removed.contains(partition));
            self.awaits_assignment.set(true);
        }
        Ok(())
    }

    fn set_paused(&self, partition: &Partition, paused: bool) -> Result<()> {
        let mut fetchers = self.fetchers.borrow_mut();
        let fetcher = fetchers.get_mut(partition).filter(|fetcher| fetcher.has_given);
        // What was fetched before the pause may still come.
        let fetches_left = paused.then(|| self.broker.borrow_mut().dice.below(3));
        fetcher
            .expect("librdkafka would skip records of a partition that is paused before it gave any")
            .paused = fetches_left;
        Ok(())
    }

    fn fetch(&self, most: usize, take: &mut Take<'_>) -> Result<bool> {
        let (mut broker, mut fetchers) = (self.broker.borrow_mut(), self.fetchers.borrow_mut());
        for (partition, fetcher) in fetchers.iter() {
            // Like librdkafka, it notices a cut, and reads a topic that was made again from the old offset.
            let epoch =
                fetcher.leader_epoch.as_ref().filter(|(_, id)| *id == broker.topic_id(&partition.topic));
            let is_cut = epoch
                .is_some_and(|(epoch, _)| broker.cut_at(partition, fetcher.after_last, *epoch).is_some());
            if is_cut || fetcher.next.0 > broker.log(partition)?.len() as i64 {
                return Err(Failure::Transient(format!("the offset of {partition} is out of range")));
            }
        }
        let has_news = |(partition, fetcher): &(&Partition, &mut Fetcher)| {
            fetcher.paused != Some(0)
                && !fetcher.is_stuck
                && fetcher.told_end != Some(broker.stable_end(partition))
        };
        let mut ready: Vec<_> = fetchers.iter_mut().filter(has_news).collect();
        if ready.is_empty() || broker.dice.below(8) == 0 {
            return Ok(false);
        }
        let (partition, fetcher) = ready.swap_remove(broker.dice.below(ready.len()));
        let (partition, end) = (partition.clone(), broker.stable_end(partition));
        fetcher.paused = fetcher.paused.map(|left| left - 1);
        fetcher.is_stuck = broker.fault(3000);
        // Batches are small enough that a partition comes in many, however long it is.
        let largest = 4 + broker.logs[&partition].len() / 8;
        let count = most.min(1 + broker.dice.below(largest));
        let visible =
            (fetcher.next.0..end.0).map(|offset| (Offset(offset), &broker.logs[&partition][offset as usize]));
        let visible = visible.filter(|(_, entry)| entry.visibility == Visibility::Committed).take(count);
        let entries = Entries(visible.map(|(offset, entry)| (offset, entry.clone())).collect());
        match entries.0.last() {
            Some((last, entry)) => {
                (fetcher.next, fetcher.after_last, fetcher.has_given) = (last.next(), last.next(), true);
                fetcher.leader_epoch = Some((entry.leader_epoch, broker.topic_id(&partition.topic)));
                fetcher.told_end = None;
            }
            None => (fetcher.next, fetcher.told_end) = (end.max(fetcher.next), Some(end)),
        }
        drop((broker, fetchers));
        take(&partition, if entries.0.is_empty() { Fetched::End(end) } else { Fetched::Records(&entries) })
            .map(|()| true)
    }

    fn write_at_once(&self, rows: &Buffer) -> Result<()> {
        let topic = self.topics.output.as_deref().unwrap_or_default();
        rows.iter().for_each(|row| self.broker.borrow_mut().append(topic, row, None));
        Ok(())
    }

    fn ticket(&self) -> Result<Ticket> {
        let mut broker = self.broker.borrow_mut();
        // A zombie takes a while to notice.
        if !self.is_member(&broker) && broker.dice.below(4) == 0 {
            return Err(Failure::Transient("lost".to_owned()));
        }
        Ok(Arc::new(self.own_ticket(&broker)))
    }

    fn commit(&self, commit: &Arc<Commit>, overlaps: bool) -> Result<Option<Outcome>> {
        assert!(self.writing.borrow().is_none(), "a producer has one transaction at a time");
        if overlaps {
            self.writing.replace(Some(Arc::clone(commit)));
            return Ok(None);
        }
        self.transact(commit).map(Some)
    }

    fn outcome(&self, waits: bool) -> Result<Option<Outcome>> {
        let commit =
            self.writing.borrow_mut().take_if(|_| waits || self.broker.borrow_mut().dice.below(3) == 0);
        commit.map(|commit| self.transact(&commit)).transpose()
    }
}

struct Entries(Vec<(Offset, Entry)>);

impl Records for Entries {
    fn count(&self) -> usize {
        self.0.len()
    }

    fn offset(&self, index: usize) -> Offset {
        self.0[index].0
    }

    fn value(&self, index: usize) -> Result<&[u8], &str> {
        self.0[index].1.value.as_deref().ok_or(NULL_VALUE)
    }

    fn key(&self, index: usize) -> Option<&[u8]> {
        self.0[index].1.key.as_deref()
    }

    fn timestamp(&self, index: usize) -> Option<EventTime> {
        Some(self.0[index].1.timestamp)
    }

    fn leader_epoch(&self, index: usize) -> Option<i32> {
        Some(self.0[index].1.leader_epoch)
    }

    fn stamp(&self, index: usize) -> Option<Stamp> {
        self.0[index].1.stamp
    }
}
