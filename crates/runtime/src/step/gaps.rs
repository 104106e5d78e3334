//! Stops a job whose input is no longer what its positions counted, unless its streams say to go on.

use std::collections::BTreeSet;
use std::sync::Arc;

use tidemark_pipeline::OnDataLoss;

use super::StepPlan;
use super::commit::{Commit, Position};
use super::cursors::Cursors;
use super::history::{Found, Gap};
use super::ledger::Ledger;
use super::log::Log;
use crate::failure::{Failure, Result};
use crate::records::Partition;

/// Gives the position to go on from.
pub(super) fn bridge_gap(
    plan: &StepPlan,
    partition: &Partition,
    saved: &Position,
    found: &Found,
    log: &dyn Log,
) -> Result<Position> {
    let mut position = saved.clone();
    let Some(gap) = position.reconcile(partition, found) else { return Ok(position) };
    let verdict = on_data_loss(plan, &partition.topic, gap.text());
    if verdict.is_err() && matches!(gap, Gap::Short(_)) {
        // The next start must stop too, though the partition may have grown past the offset by then.
        let (mut marked, mut commit) = (saved.clone(), Commit::default());
        marked.note.history.was_short = true;
        Ledger::write_position(partition, &marked, &mut commit.ledger);
        commit.positions.push((partition.clone(), marked));
        let _stops_anyway = log.commit(&Arc::new(commit), false);
    }
    verdict.map(|()| position)
}

/// The failure that has the step start again and find the gap, if a topic is gone or is another one now.
///
/// librdkafka follows a topic that is made again, and reads the new one from the old offset with no error.
pub(super) fn deleted_topic(cursors: &Cursors, log: &dyn Log) -> Result<Option<Failure>> {
    let topics: BTreeSet<&str> = cursors.owned.keys().map(|partition| &*partition.topic).collect();
    let ids = log.topic_ids(&Vec::from_iter(topics))?;
    let mut owned = cursors.owned.iter();
    let deleted =
        owned.find(|(partition, cursor)| ids.get(&*partition.topic) != Some(&cursor.note.history.topic_id));
    Ok(deleted.map(|(partition, _)| Failure::Transient(format!("topic {} was deleted", partition.topic))))
}

/// Stops the job, unless the stream of `topic` (or, for an internal topic, every input) says to go on.
pub(super) fn on_data_loss(plan: &StepPlan, topic: &str, what: &str) -> Result<()> {
    let streams = || plan.job.inputs.iter().map(|input| &input.stream);
    let is_input = streams().any(|stream| crate::topics::reads(&plan.pipeline, stream, topic));
    let mut concerned =
        streams().filter(|stream| !is_input || crate::topics::reads(&plan.pipeline, stream, topic));
    if concerned.all(|stream| stream.options.on_data_loss == OnDataLoss::Continue) {
        tracing::warn!("{what}; going on with what is there, as on_data_loss says");
        return Ok(());
    }
    Err(Failure::Fatal(format!(
        "{what}. To go on with what is there, set on_data_loss = \"continue\" on the stream; to compute the job \
         afresh from it, run `tidemark reset {} {}`",
        plan.pipeline.path.display(),
        plan.job.name
    )))
}
