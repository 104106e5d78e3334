//! Holds a job back from packing its topic while copies of an earlier release may be reading it.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::thread::Scope;

use tidemark_kafka::{Cluster, Stop};

use crate::work::{Runner, Unit};

/// Starts a thread for each job that has to wait. Until that ends, the job writes JSON.
pub(crate) fn wait_for_readers<'scope>(
    scope: &'scope Scope<'scope, '_>,
    units: &[Unit],
    cluster: &'scope Cluster,
    ended: &'scope Stop,
) {
    for unit in units {
        let Runner::Step(plan) = &unit.runner else { continue };
        let stream = plan.job.made().filter(|stream| stream.is_packed_in_place() && !plan.writes_shuffle());
        let Some(topic) = stream.and_then(|stream| stream.topic()) else { continue };
        if !cluster.may_have_old_readers(topic) {
            continue;
        }
        let (pipeline, may_pack, topic) =
            (Arc::clone(&plan.pipeline), Arc::clone(&plan.may_pack), topic.to_owned());
        may_pack.store(false, Ordering::Relaxed);
        scope.spawn(move || match cluster.wait_for_new_readers(&pipeline, &topic, ended) {
            Ok(are_new) => may_pack.store(are_new, Ordering::Relaxed),
            Err(failure) => tracing::warn!("topic {topic} stays JSON: {failure}"),
        });
    }
}
