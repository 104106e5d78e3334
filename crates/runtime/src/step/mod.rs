//! The steps of a job and their commit logic, with no sockets and no clock of their own.
//!
//! A [`Worker`] drives one [`Step`] against a [`Log`], which is Kafka or the simulation. All that a step
//! makes waits in a [`Commit`] and is written in one short transaction together with its input offsets.

pub(crate) mod budget;
pub(crate) mod commit;
pub(crate) mod emit;
pub(crate) mod finish;
pub(crate) mod front;
pub(crate) mod head;
pub(crate) mod history;
pub(crate) mod intake;
pub(crate) mod ledger;
pub(crate) mod log;
pub(crate) mod marks;
pub(crate) mod retried;
pub(crate) mod saved;

mod align;
mod allowance;
mod cursors;
mod deliver;
mod gaps;
mod handover;
mod inputs;
mod load;
mod merge;
mod outbox;
mod pace;
mod pending;
mod read;
mod relay;
mod senders;
mod shard;
mod spool;
mod watchdog;
mod worker;

use std::sync::{Arc, Mutex};

use tidemark_core::{EventTime, Logic, Span};
use tidemark_pipeline::{Job, Pipeline};

use self::budget::Budget;
use self::commit::Commit;
use self::cursors::Cursors;
use self::finish::Finish;
use self::ledger::Ledger;
use self::log::{Log, Start};
pub(crate) use self::worker::{Turn, Worker};
use crate::Sink;
use crate::failure::Result;
use crate::monitor::JobReport;
use crate::records::{Fetched, Offset, Partition};
use crate::topics::JobTopics;

/// The most records taken from one fetch.
const FETCH_RECORDS: usize = 1024;

/// The same for records of many rows.
const FETCH_CHUNKS: usize = 16;

#[derive(Clone)]
pub(crate) enum Kind {
    Read(Arc<dyn Logic>),
    Merge(Arc<dyn Logic>),
    Deliver(Arc<Mutex<Box<dyn Sink>>>),
}

/// All that is needed to start a step, as often as it has to start.
#[derive(Clone)]
pub(crate) struct StepPlan {
    pub pipeline: Arc<Pipeline>,
    pub job: Arc<Job>,
    pub topics: JobTopics,
    pub kind: Kind,
    pub report: Arc<JobReport>,
    pub budget: Arc<Budget>,
    /// Set when it is to end with its input.
    pub finish: Option<Finish>,
}

impl StepPlan {
    pub fn is_merge(&self) -> bool {
        matches!(self.kind, Kind::Merge(_))
    }

    /// As the `step` label of the metrics spells it.
    pub fn name(&self) -> &'static str {
        if self.is_merge() { "merge" } else { "read" }
    }

    pub fn group(&self) -> &str {
        if self.is_merge() { &self.topics.merge_group } else { &self.job.group }
    }

    fn trigger(&self) -> Span {
        self.job.trigger.unwrap_or(self.pipeline.trigger)
    }

    /// Whether it reads a topic that no job of the pipeline makes.
    pub fn reads_source(&self) -> bool {
        !self.is_merge() && self.job.inputs.iter().any(|input| input.stream.maker.is_none())
    }

    fn is_paced(&self) -> bool {
        self.reads_source() || (!self.is_merge() && self.job.trigger.is_some())
    }

    /// Whether it may go on while a commit is written. A sink's next write must wait for its last commit.
    fn overlaps(&self) -> bool {
        !matches!(self.kind, Kind::Deliver(_))
    }

    fn start(&self, log: &dyn Log) -> Result<Box<dyn Step>> {
        let ledger = Ledger::read_recent(log, &self.topics)?;
        ledger.check_settings(&self.pipeline, &self.job)?;
        Ok(match &self.kind {
            Kind::Read(logic) => Box::new(read::ReadStep::new(self, logic.as_ref(), ledger, log)?),
            Kind::Merge(logic) => Box::new(merge::MergeStep::new(self, Arc::clone(logic), &ledger, log)?),
            Kind::Deliver(sink) => Box::new(deliver::DeliverStep::new(self, Arc::clone(sink), ledger, log)),
        })
    }
}

/// What a step has to commit.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Need {
    Nothing,
    /// Only offsets have moved.
    Later,
    /// At the trigger, or when input pauses.
    Soon,
    Now,
}

trait Step {
    /// The topics whose partitions the group shares out. Asked again from time to time.
    fn subscription(&mut self, log: &dyn Log) -> Result<Vec<String>>;

    fn assign(&mut self, added: &[Partition], log: &dyn Log) -> Result<()>;

    /// Called after a commit, so nothing of these partitions is waiting.
    fn revoke(&mut self, removed: &[Partition]) -> Result<()>;

    /// Where reading is to go on, after a rebalance has stopped it all.
    fn restart(&mut self, log: &dyn Log) -> Result<Vec<Start>>;

    /// How many records it will take now.
    fn room(&self, now: EventTime) -> usize;

    fn take(&mut self, partition: &Partition, fetched: Fetched<'_>, now: EventTime) -> Result<()>;

    /// What is done between fetches.
    fn work(&mut self, log: &dyn Log) -> Result<Need>;

    /// Gives all that is to be committed. The worker commits it or starts the step afresh.
    fn seal(&mut self, log: &dyn Log) -> Result<Commit>;

    /// Whether it can tell that no more is coming of the transaction that it last read from.
    fn has_whole_transaction(&self) -> bool {
        false
    }

    /// Whether it has worked off its own partitions, when it is to end with its input.
    fn is_finished(&self) -> bool;

    fn cursors(&self) -> &Cursors;

    /// The position of each partition that records are expected from.
    fn reading(&self) -> Vec<(Partition, Offset)> {
        self.cursors().owned.iter().filter_map(|(partition, cursor)| cursor.reading(partition)).collect()
    }

    /// Fills in the watermark and the size of the state.
    fn describe(&self, _report: &mut crate::monitor::StepReport) {}
}
