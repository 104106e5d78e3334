//! The thread of one step. It connects to Kafka, turns the worker, and starts again after a failure.

use std::sync::Arc;
use std::time::{Duration, Instant};

use tidemark_engine::failure::{Failure, Result};
use tidemark_engine::report::StepReport;
use tidemark_engine::step::{StepPlan, Turn, Worker};
use tidemark_engine::timer::Backoff;
use tidemark_kafka::{Cluster, FENCED, GroupMember, Stop, UnassignedCheck};

/// A step that ran this long before it failed starts again without the longer pause of its last failure.
const HEALTHY: Duration = Duration::from_secs(30);

/// A copy that is fenced more often than this must share its name with another live copy.
const MAX_FENCES: u32 = 2;

/// There is one way to recover, from anything: forget all that is not committed, and start again.
pub(crate) fn run_step(
    plan: &StepPlan,
    cluster: &Arc<Cluster>,
    instance: &str,
    stop: &Stop,
    finished: &dyn Fn(),
) -> Result<()> {
    let (mut backoff, mut fences) = (Backoff::default(), 0);
    while !stop.is_requested() {
        let began = Instant::now();
        let attempt = GroupMember::connect(cluster, &plan.membership(), instance).and_then(|member| {
            let result = drive(plan, &member, cluster, stop, finished);
            match &result {
                // Said before the member closes, which can take long when Kafka is gone.
                Err(Failure::Transient(reason)) if !stop.is_requested() => not_ready(plan, reason),
                _ => member.leave(),
            }
            result
        });
        let Err(Failure::Transient(reason)) = attempt else { return attempt };
        if began.elapsed() > HEALTHY {
            backoff.reset();
            fences = 0;
        }
        // Soon after a start it may be this copy's own earlier request to join, which was held up on the way.
        if reason.starts_with(FENCED) {
            fences += 1;
            if fences > MAX_FENCES || began.elapsed() > HEALTHY {
                return Err(Failure::Fatal(reason));
            }
        }
        tracing::warn!("{reason}; starting again from the last commit");
        plan.report.retried();
        not_ready(plan, &reason);
        stop.sleep(backoff.fail());
    }
    Ok(())
}

fn drive(
    plan: &StepPlan,
    member: &GroupMember,
    cluster: &Cluster,
    stop: &Stop,
    finished: &dyn Fn(),
) -> Result<()> {
    let (mut worker, mut unassigned) = (Worker::start(plan, member)?, UnassignedCheck::default());
    while !stop.is_requested() {
        if let Some(partition) = unassigned.find(cluster, plan.group(), || worker.others()) {
            // Leaving is the one sure way to have the group rebalance.
            member.leave();
            return Err(Failure::Transient(format!("the group has given {partition} to no copy")));
        }
        match worker.turn(member)? {
            Turn::Busy => {}
            Turn::Rest(rest) => {
                // A broker that has gone is only heard of here. If no other answers, the step is not ready.
                if member.take_trouble().is_some() {
                    cluster.patiently(stop, &|reason| not_ready(plan, reason), || Ok(()))?;
                }
                std::thread::park_timeout(rest.to_duration());
            }
            Turn::Finished => {
                finished();
                return Ok(());
            }
        }
    }
    while let Some(rest) = worker.close(member)? {
        std::thread::park_timeout(rest.to_duration());
    }
    Ok(())
}

pub(crate) fn not_ready(plan: &StepPlan, reason: &str) {
    plan.report.set_activity(plan.name(), None);
    plan.report
        .publish(plan.name(), StepReport { trouble: Some(reason.to_owned()), ..StepReport::default() });
}
