//! Makes the commits of merge steps small, and tells how large they were and what they left unfinished.

use std::sync::Arc;

use tidemark_engine::commit::CommitBudget;
use tidemark_engine::state::{StateEntries, StateHeader};
use tidemark_engine::topics::JobTopics;

use super::{Handovers, Simulation};

/// What a partition of a job was doing, over several commits, when it last committed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Unfinished {
    /// Its operator was emitting unfinished rows.
    Emitting,
    /// It was writing records that no commit has room for to its state topic, or deleting them there.
    WritingRedoLog,
    /// It was sending those records on.
    Sending,
}

impl Simulation {
    /// Has each merge step commit at this many bytes, so that a little input takes many commits.
    pub fn with_merge_budget(mut self, bytes: usize) -> Self {
        for unit in self.units.iter_mut().filter(|unit| unit.plan.is_merge()) {
            unit.plan.budget = Arc::new(CommitBudget::new(&self.pipeline.kafka).capped(bytes));
        }
        self
    }

    /// The most bytes that a merge step has put in one commit, leaving out that commit's largest record.
    pub fn largest_merge_commit(&self) -> usize {
        self.broker.borrow().largest_merge_commit
    }

    pub fn handovers(&self) -> Handovers {
        self.broker.borrow().handovers
    }

    /// What the job's partitions have left unfinished.
    pub fn unfinished(&self, job: &str) -> Vec<Unfinished> {
        let Some(job) = self.pipeline.job(job) else { return Vec::new() };
        let broker = self.broker.borrow();
        let of_partition = |partition| {
            let header = StateHeader::read(StateEntries::header_in(&broker.table(&partition))?).ok()?;
            match header.replay {
                Some(replay) if replay.sent < replay.end => Some(Unfinished::Sending),
                Some(_) if !header.resume.is_emitting => Some(Unfinished::WritingRedoLog),
                _ => header.resume.is_emitting.then_some(Unfinished::Emitting),
            }
        };
        broker
            .partitions(&JobTopics::new(&self.pipeline, job).state)
            .into_iter()
            .filter_map(of_partition)
            .collect()
    }
}
