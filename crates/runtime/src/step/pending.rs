//! A commit from when it is sealed until Kafka has it. A step has one at a time.

use std::sync::Arc;

use tidemark_core::{EventTime, Span};

use super::StepPlan;
use super::commit::Commit;
use super::log::{Log, Outcome};
use crate::failure::{Failure, Result};

/// A commit is given up, and the step started afresh, after it has been aborted for this long.
const ABORT_PATIENCE: Span = Span::seconds(30);

pub(super) struct Pending {
    plan: StepPlan,
    /// With when it was sealed.
    commit: Option<(Arc<Commit>, EventTime)>,
    /// Otherwise it was aborted, and is to be tried again. A rebalance does that even when no partition moves.
    is_overlapping: bool,
}

impl Pending {
    pub fn new(plan: &StepPlan) -> Self {
        Self { plan: plan.clone(), commit: None, is_overlapping: false }
    }

    pub fn is_over(&self) -> bool {
        self.commit.is_none()
    }

    /// Only once the last one is over.
    pub fn begin(
        &mut self,
        seal: impl FnOnce() -> Result<Commit>,
        overlaps: bool,
        log: &dyn Log,
    ) -> Result<()> {
        let (began, commit) = (log.now(), seal()?);
        if !commit.positions.is_empty() {
            self.commit = Some((commit.into(), began));
        }
        self.write(overlaps, log)
    }

    /// Moves it on without waiting for one that overlaps. Says whether the step may take more input.
    pub fn follow(&mut self, log: &dyn Log) -> Result<bool> {
        if self.is_overlapping {
            self.note(log.outcome(false)?, log)?;
        } else {
            self.write(false, log)?;
        }
        Ok(self.is_over() || self.is_overlapping)
    }

    /// Waits until nothing is being written.
    pub fn wait(&mut self, log: &dyn Log) -> Result<()> {
        if self.is_overlapping { self.note(log.outcome(true)?, log) } else { Ok(()) }
    }

    /// Waits, tries once more after an abort, and says whether it is over.
    pub fn finish(&mut self, log: &dyn Log) -> Result<bool> {
        self.wait(log)?;
        self.write(false, log)?;
        Ok(self.is_over())
    }

    fn write(&mut self, overlaps: bool, log: &dyn Log) -> Result<()> {
        let Some((commit, _)) = &self.commit else { return Ok(()) };
        self.note(log.commit(commit, overlaps)?, log)
    }

    fn note(&mut self, outcome: Option<Outcome>, log: &dyn Log) -> Result<()> {
        self.is_overlapping = outcome.is_none();
        let (Some(outcome), Some((commit, began))) = (outcome, &self.commit) else { return Ok(()) };
        let (plan, now) = (&self.plan, log.now());
        if outcome == Outcome::Aborted {
            plan.report.retried();
            let given_up = Failure::Transient(format!("Kafka has aborted every commit for {ABORT_PATIENCE}"));
            return if now - *began > ABORT_PATIENCE { Err(given_up) } else { Ok(()) };
        }
        let is_last_step = plan.is_merge() || !plan.job.is_stateful();
        let latency = commit.born.filter(|_| is_last_step).map(|born| now - born);
        plan.report.committed(plan.name(), &commit.tally, now - *began, latency);
        self.commit = None;
        Ok(())
    }
}
