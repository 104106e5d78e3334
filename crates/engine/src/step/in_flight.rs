//! Follows a commit from when it is prepared until Kafka has it. A step has at most one such commit.

use std::sync::Arc;

use tidemark_core::{EventTime, Span};

use super::plan::StepPlan;
use crate::commit::{Commit, RowCounts};
use crate::failure::{Failure, Result};
use crate::handover::Handover;
use crate::log::{Log, Outcome};

/// A commit is given up, and the step started afresh, after it has been aborted for this long.
const ABORT_PATIENCE: Span = Span::seconds(30);

pub struct InFlightCommit {
    plan: StepPlan,
    /// The commit, and when it was prepared.
    commit: Option<(Arc<Commit>, EventTime)>,
    /// When the last try to write it began.
    tried: EventTime,
    /// The commit is being written in the background. If not, it was aborted and is to be tried again; a rebalance
    /// aborts a commit even when no partition moves.
    is_overlapping: bool,
}

impl InFlightCommit {
    pub fn new(plan: &StepPlan) -> Self {
        Self { plan: plan.clone(), commit: None, tried: EventTime::MIN, is_overlapping: false }
    }

    pub fn is_done(&self) -> bool {
        self.commit.is_none()
    }

    /// Prepares the next commit and starts to write it. Call this only when the last commit is done.
    pub fn begin(
        &mut self,
        prepare: impl FnOnce() -> Result<Commit>,
        overlaps: bool,
        log: &dyn Log,
    ) -> Result<()> {
        let (began, report, step) = (log.now(), &self.plan.report, self.plan.name());
        report.set_activity(
            step,
            Some(if self.plan.overlaps() { "preparing a commit" } else { "writing to its destination" }),
        );
        let commit = prepare()?;
        if !commit.positions.is_empty() {
            self.commit = Some((commit.into(), began));
        }
        let writing = if log.is_throttled() {
            "writing a commit, which the broker throttles"
        } else {
            "writing a commit"
        };
        report.set_activity(step, self.commit.as_ref().map(|_| writing));
        self.write(overlaps, log)
    }

    /// Checks on a commit in the background, or tries an aborted one again. Says whether the step may take more
    /// input.
    pub fn poll(&mut self, log: &dyn Log) -> Result<bool> {
        if self.is_overlapping {
            self.handle_outcome(log.outcome(false), log)?;
        } else {
            self.write(false, log)?;
        }
        Ok(self.is_done() || self.is_overlapping)
    }

    /// Waits until nothing is being written.
    pub fn wait(&mut self, log: &dyn Log) -> Result<()> {
        if self.is_overlapping { self.handle_outcome(log.outcome(true), log) } else { Ok(()) }
    }

    /// Waits for the commit, and tries once more if it was aborted. Says whether it is done.
    pub fn finish(&mut self, log: &dyn Log) -> Result<bool> {
        self.wait(log)?;
        self.write(false, log)?;
        Ok(self.is_done())
    }

    fn write(&mut self, overlaps: bool, log: &dyn Log) -> Result<()> {
        let Some((commit, _)) = &self.commit else { return Ok(()) };
        self.tried = log.now();
        self.handle_outcome(log.commit(commit, overlaps), log)
    }

    fn handle_outcome(&mut self, outcome: Result<Option<Outcome>>, log: &dyn Log) -> Result<()> {
        self.is_overlapping = outcome == Ok(None);
        let Some((commit, began)) = &self.commit else { return outcome.map(drop) };
        let (plan, now) = (&self.plan, log.now());
        match outcome {
            Ok(None) => return Ok(()),
            Ok(Some(Outcome::Committed)) => {}
            Ok(Some(Outcome::Aborted)) => {
                self.fail(commit.bytes(), None, now - *began, log)?;
                return commit.read.as_ref().and(plan.handover.as_deref()).map_or(Ok(()), Handover::aborted);
            }
            Err(Failure::Transient(reason)) => {
                return self.fail(commit.bytes(), Some(reason), now - *began, log);
            }
            Err(fatal) => return Err(fatal),
        }
        plan.budget.committed(commit.bytes(), now - self.tried, now);
        let is_last_step = plan.is_merge() || !plan.job.is_stateful();
        let latency = commit
            .oldest_source_time
            .filter(|_| is_last_step)
            .map(|oldest_source_time| now - oldest_source_time);
        plan.report.committed(plan.name(), &commit.row_counts, now - *began, latency);
        plan.report.set_activity(plan.name(), None);
        if commit.row_counts != RowCounts::default() {
            plan.report.set_failing(plan.name(), None);
        }
        if let Some((read, handover)) = commit.read.as_ref().zip(plan.handover.as_ref()) {
            plan.report.committed(StepPlan::READ, &read.row_counts, now - read.began, None);
            plan.report.set_failing(StepPlan::READ, None);
            handover.committed(read.offers);
        }
        self.commit = None;
        Ok(())
    }

    /// Gives `Ok` if the same commit is worth another try. With no `error`, Kafka has aborted it.
    fn fail(&self, bytes: usize, error: Option<String>, age: Span, log: &dyn Log) -> Result<()> {
        let (plan, now) = (&self.plan, log.now());
        let took = now - self.tried;
        let mut reason = if plan.budget.failed(bytes, took, now) {
            format!(
                "a commit of {} kB failed after {:.0} s, so commits are cut to {} kB",
                bytes / 1000,
                took.as_seconds(),
                plan.budget.bytes() / 1000
            ) + &error.map(|error| format!(" ({error})")).unwrap_or_default()
        } else if let Some(error) = error {
            error
        } else if age > ABORT_PATIENCE {
            format!("Kafka has aborted every commit for {ABORT_PATIENCE}")
        } else {
            plan.report.retried();
            return Ok(());
        };
        if log.is_throttled() {
            reason += "; the broker is throttling this client, which is over a quota";
        }
        plan.report.set_failing(plan.name(), Some(reason.clone()));
        Err(Failure::Transient(reason))
    }
}
