//! What operators and brokers do to the topics around a simulated job.

use tidemark_core::Span;
use tidemark_engine::log::RecordLimits;
use tidemark_engine::records::Partition;
use tidemark_engine::topics::JobTopics;

use super::Simulation;
use super::broker::Visibility;

impl Simulation {
    /// Has something happen this much later, while the copies of a [`run_for`](Self::run_for) are at work.
    pub fn later(&mut self, after: Span, event: impl FnOnce(&mut Self) + 'static) {
        self.agenda.push((self.now() + after, Box::new(event)));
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
        let job = self.pipeline.job(job).unwrap_or_else(|| panic!("the pipeline has no job `{job}`"));
        let mut broker = self.broker.borrow_mut();
        for partition in broker.partitions(&JobTopics::new(&self.pipeline, job).state) {
            let log = &broker.logs[&partition];
            let last = log.iter().rposition(|entry| entry.visibility == Visibility::Committed).unwrap_or(0);
            let marker = log[..last].iter().rposition(|entry| entry.visibility == Visibility::Hidden);
            broker.elect(&partition, marker.map_or(0, |marker| marker + 1));
        }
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
