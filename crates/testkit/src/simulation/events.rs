//! What operators and brokers do to the topics around a simulated job.

use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;

use tidemark_core::Span;
use tidemark_engine::input::Done;
use tidemark_engine::log::RecordLimits;
use tidemark_engine::records::Partition;
use tidemark_engine::topics::JobTopics;

use super::broker::Visibility;
use super::stalls::Stall;
use super::{Simulation, Unit};

impl Simulation {
    /// Has something happen this much later, while the copies of a [`run_for`](Self::run_for) are at work.
    pub fn later(&mut self, after: Span, event: impl FnOnce(&mut Self) + 'static) {
        self.agenda.push((self.now() + after, Box::new(event)));
    }

    /// Freezes all copies past their sessions, once they have looked up offsets or state this often.
    ///
    /// `meanwhile` gets the same Kafka and other hosts, and can run copies that take over. The frozen copy then goes
    /// on in the middle of its turn, with what it had learnt before.
    pub fn stall_after(&mut self, looks: usize, meanwhile: impl FnOnce(&mut Self) + 'static) {
        let unit = |unit: &Unit| Unit { plan: unit.plan.clone(), done: Done::default() };
        let mut others = Self {
            pipeline: self.pipeline.clone(),
            units: self.units.iter().map(unit).collect(),
            broker: Rc::clone(&self.broker),
            seed: self.seed,
            hosts: BTreeMap::new(),
            agenda: Vec::new(),
            stall: Stall::default(),
        };
        let take_over = move || {
            others.broker.borrow_mut().end_sessions();
            meanwhile(&mut others);
        };
        self.stall.set(looks, take_over);
    }

    /// Deletes a stream's topic, and makes it again with this many empty partitions.
    pub fn remake(&mut self, stream: &str, partitions: usize) {
        let (topic, mut broker) = (self.topic(stream), self.broker.borrow_mut());
        broker.delete(&topic);
        broker.grow(&topic, partitions);
        broker.groups.keys().cloned().collect::<Vec<_>>().iter().for_each(|group| broker.reshuffle(group));
    }

    /// Gives a partition a new leader that has only its first `kept` offsets. If that is all, it is a clean election.
    pub fn elect(&mut self, stream: &str, partition: usize, kept: usize) {
        let partition = Partition::new(&self.topic(stream), partition as i32);
        self.broker.borrow_mut().elect(&partition, kept);
    }

    /// Gives each partition of a job's `state` topic a new leader that lacks its last transaction.
    pub fn cut_state(&mut self, job: &str) {
        for partition in self.state_partitions(job) {
            let mut broker = self.broker.borrow_mut();
            let log = &broker.logs[&partition];
            let last = log.iter().rposition(|entry| entry.visibility == Visibility::Committed).unwrap_or(0);
            let marker = log[..last].iter().rposition(|entry| entry.visibility == Visibility::Hidden);
            broker.elect(&partition, marker.map_or(0, |marker| marker + 1));
        }
    }

    /// Leaves only the last committed record of each key in a job's `state` topic, as the log cleaner does.
    pub fn compact_state(&mut self, job: &str) {
        for partition in self.state_partitions(job) {
            let (mut broker, mut later_keys) = (self.broker.borrow_mut(), BTreeSet::new());
            for entry in broker.logs.entry(partition).or_default().iter_mut().rev() {
                if entry.visibility == Visibility::Committed && !later_keys.insert(entry.key.clone()) {
                    entry.visibility = Visibility::Hidden;
                }
            }
        }
    }

    fn state_partitions(&self, job: &str) -> Vec<Partition> {
        let job = self.pipeline.job(job).unwrap_or_else(|| panic!("the pipeline has no job `{job}`"));
        self.broker.borrow().partitions(&JobTopics::new(&self.pipeline, job).state)
    }

    /// Limits the bytes a second that each copy may write. A commit that would take too long times out.
    pub fn set_quota(&mut self, bytes_a_second: Option<usize>) {
        self.broker.borrow_mut().quota = bytes_a_second;
    }

    /// Limits the records of every topic that a job writes. The simulation panics at a longer one.
    pub fn set_max_record_bytes(&mut self, bytes: usize) {
        self.broker.borrow_mut().limits = RecordLimits::all(bytes);
    }
}
