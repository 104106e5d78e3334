//! Makes the commits of merge steps small, and tells how large they were and what they left unfinished.

use std::sync::Arc;

use super::Simulation;
use crate::step::budget::Budget;
use crate::step::head::Head;
use crate::step::saved::Saved;
use crate::topics::JobTopics;
use crate::work::Runner;

/// What a partition of a job was doing, over several commits, when it last committed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Unfinished {
    /// Its operator was emitting unfinished rows.
    Emitting,
    /// It was writing records that no commit has room for to its state topic, or deleting them there.
    Spooling,
    /// It was sending those records on.
    Sending,
}

impl Simulation {
    /// Has each merge step commit at this many bytes, so that a little input takes many commits.
    pub fn with_merge_budget(mut self, bytes: usize) -> Self {
        for unit in &mut self.units {
            if let Runner::Step(plan) = &mut unit.runner
                && plan.is_merge()
            {
                plan.budget = Arc::new(Budget::new(&self.pipeline.kafka).capped(bytes));
            }
        }
        self
    }

    /// The most bytes that a merge step has put in one commit, leaving out that commit's largest record.
    pub fn largest_merge_commit(&self) -> usize {
        self.broker.borrow().largest_merge_commit
    }

    /// What the job's partitions have left unfinished.
    pub fn unfinished(&self, job: &str) -> Vec<Unfinished> {
        let Some(job) = self.pipeline.job(job) else { return Vec::new() };
        let broker = self.broker.borrow();
        let of_partition = |partition| {
            let head = Head::read(Saved::head_in(&broker.table(&partition))?).ok()?;
            match head.replay {
                Some(replay) if replay.sent < replay.end => Some(Unfinished::Sending),
                Some(_) if !head.is_emitting => Some(Unfinished::Spooling),
                _ => head.is_emitting.then_some(Unfinished::Emitting),
            }
        };
        broker
            .partitions(&JobTopics::new(&self.pipeline, job).state)
            .into_iter()
            .filter_map(of_partition)
            .collect()
    }
}
