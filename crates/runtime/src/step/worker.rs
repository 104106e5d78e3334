//! The one loop: answer rebalances, fetch, work, commit.

use tidemark_core::{EventTime, Span};

use super::commit::Commit;
use super::log::{Log, Outcome, Rebalance};
use super::watchdog::Watchdog;
use super::{Need, Step, StepPlan};
use crate::clock::Every;
use crate::failure::{Failure, Result};
use crate::monitor::{PartitionReport, StepReport};
use crate::records::Partition;

/// How long a worker with nothing to do sleeps, unless a record wakes it.
const REST: Span = Span::millis(250);

/// The pause when only time can help: after an abort, at a rate limit, or until another step ends.
const SHORT_REST: Span = Span::millis(10);

/// A commit is given up, and the step started afresh, after it has been aborted for this long.
const ABORT_PATIENCE: Span = Span::seconds(30);

/// With more than this unread, a pause in the input is the fetch's doing, and no reason to commit.
const CAUGHT_UP: u64 = 1000;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Turn {
    Busy,
    Rest(Span),
    /// The input that it was to work off is done, by all copies.
    Finished,
}

pub(crate) struct Worker {
    plan: StepPlan,
    step: Box<dyn Step>,
    subscription: Vec<String>,
    is_assigned: bool,
    /// Aborted, and to be tried again. A rebalance aborts a commit even when no partition moves.
    pending: Option<(Commit, EventTime)>,
    trigger: Every,
    resubscribe: Every,
    publish: Every,
    ask_others: Every,
    watchdog: Watchdog,
}

impl Worker {
    pub fn start(plan: &StepPlan, log: &dyn Log) -> Result<Self> {
        Ok(Self {
            step: plan.start(log)?,
            subscription: Vec::new(),
            is_assigned: false,
            pending: None,
            trigger: Every::new(plan.trigger()),
            resubscribe: Every::new(Span::seconds(5)),
            publish: Every::new(Span::millis(200)),
            ask_others: Every::new(Span::millis(200)),
            watchdog: Watchdog::new(),
            plan: plan.clone(),
        })
    }

    /// Does what can be done now. After an error the worker must be dropped.
    pub fn turn(&mut self, log: &dyn Log) -> Result<Turn> {
        self.subscribe(log)?;
        if let Some(rebalance) = log.rebalance()? {
            self.rebalance(rebalance, log)?;
            return Ok(Turn::Busy);
        }
        if !self.is_assigned {
            return Ok(Turn::Rest(REST));
        }
        if !self.write_pending(log)? {
            return Ok(Turn::Rest(SHORT_REST));
        }
        let room = self.step.room(log.now());
        let fetched = room > 0
            && log.fetch(room, &mut |partition, fetched| self.step.take(partition, fetched, log.now()))?;
        if room > 0 && !fetched {
            self.watchdog.check(|| self.step.reading(), log)?;
        }
        let need = self.step.work(log)?;
        let now = log.now();
        let commits = need == Need::Now || (need == Need::Soon && self.is_time(fetched, now, log));
        if commits {
            self.trigger.done(now);
            self.commit(log)?;
        }
        if self.publish.tick(now) {
            self.publish(log);
        }
        Ok(if fetched || commits {
            Turn::Busy
        } else if self.is_finished(log)? {
            Turn::Finished
        } else if room == 0 || self.plan.finish.is_some() {
            Turn::Rest(SHORT_REST)
        } else if need == Need::Soon {
            Turn::Rest(self.trigger.remaining(now).min(REST))
        } else {
            Turn::Rest(REST)
        })
    }

    /// The partitions that other copies should be reading.
    pub fn others(&self) -> Vec<Partition> {
        self.step.cursors().others()
    }

    /// Commits what it has, before a clean stop.
    pub fn close(&mut self, log: &dyn Log) -> Result<()> {
        if self.is_assigned && self.write_pending(log)? {
            self.commit(log)?;
        }
        Ok(())
    }

    fn subscribe(&mut self, log: &dyn Log) -> Result<()> {
        if self.resubscribe.tick(log.now()) {
            let topics = self.step.subscription(log)?;
            if topics != self.subscription {
                log.subscribe(&topics)?;
                self.subscription = topics;
            }
        }
        Ok(())
    }

    fn rebalance(&mut self, rebalance: Rebalance, log: &dyn Log) -> Result<()> {
        match rebalance {
            Rebalance::Assigned(added) => {
                self.step.assign(&added, log)?;
                log.read(&self.step.restart(log)?)?;
                self.is_assigned = true;
                self.publish(log);
                if !added.is_empty() {
                    tracing::info!(added = added.len(), "took partitions");
                }
            }
            Rebalance::Revoked(removed) => {
                if !(self.write_pending(log)? && self.commit(log)?) {
                    return Err(Failure::Transient(
                        "partitions moved before their work was committed".to_owned(),
                    ));
                }
                self.step.revoke(&removed)?;
                log.read(&[])?;
                self.is_assigned = false;
                tracing::info!(removed = removed.len(), "gave up partitions");
            }
        }
        Ok(())
    }

    fn is_time(&self, fetched: bool, now: EventTime, log: &dyn Log) -> bool {
        let cursors = self.step.cursors();
        let has_ended = || cursors.owned.values().all(|cursor| cursor.is_finished());
        let is_caught_up = || !self.plan.is_paced() && cursors.lag(log) <= CAUGHT_UP;
        self.trigger.is_due(now) || (!fetched && (has_ended() || is_caught_up()))
    }

    /// Says whether the commit went through. If not, it stays pending.
    fn commit(&mut self, log: &dyn Log) -> Result<bool> {
        let began = log.now();
        let commit = self.step.seal(log)?;
        if !commit.positions.is_empty() {
            self.pending = Some((commit, began));
        }
        self.write_pending(log)
    }

    fn write_pending(&mut self, log: &dyn Log) -> Result<bool> {
        let Some((commit, began)) = &self.pending else { return Ok(true) };
        if log.commit(commit)? == Outcome::Aborted {
            self.plan.report.retried();
            let given_up = Failure::Transient(format!("Kafka has aborted every commit for {ABORT_PATIENCE}"));
            return if log.now() - *began > ABORT_PATIENCE { Err(given_up) } else { Ok(false) };
        }
        let now = log.now();
        let is_last_step = self.plan.is_merge() || !self.plan.job.is_stateful();
        let latency = commit.born.filter(|_| is_last_step).map(|born| now - born);
        self.plan.report.committed(self.plan.name(), &commit.tally, now - *began, latency);
        self.pending = None;
        Ok(true)
    }

    fn is_finished(&mut self, log: &dyn Log) -> Result<bool> {
        let Some(finish) = &self.plan.finish else { return Ok(false) };
        if !self.step.is_finished() || !self.ask_others.tick(log.now()) {
            return Ok(false);
        }
        // Another copy may leave before it is done, and then its partitions come here.
        let others = self.step.cursors().others();
        let Some(committed) = log.glance(&others) else { return Ok(false) };
        for (partition, committed) in others.iter().zip(committed) {
            if committed.zip(finish.end(partition, log)?).is_none_or(|(position, end)| position.offset < end)
            {
                return Ok(false);
            }
        }
        Ok(true)
    }

    fn publish(&self, log: &dyn Log) {
        let partitions = self
            .step
            .cursors()
            .owned
            .iter()
            .filter(|(partition, _)| *partition.topic != self.plan.topics.retries);
        let partitions = partitions.map(|(partition, cursor)| PartitionReport {
            topic: partition.topic.to_string(),
            partition: partition.index,
            offset: cursor.position.0,
            lag: cursor.lag(partition, log),
        });
        let mut report = StepReport { partitions: partitions.collect(), ..StepReport::default() };
        self.step.describe(&mut report);
        self.plan.report.publish(self.plan.name(), report);
    }
}
