//! Stops a job whose input has lost records since its positions were saved, unless `on_data_loss` says to go on.

use std::collections::BTreeSet;
use std::sync::Arc;

use tidemark_pipeline::OnDataLoss;

use super::cursors::Cursors;
use super::history::PartitionInfo;
use crate::commit::{Commit, Gap, Position};
use crate::failure::{Failure, Result};
use crate::log::Log;
use crate::records::Partition;
use crate::state::JobMetadata;
use crate::step::StepPlan;
use crate::topics::reads;

/// Compares a saved position with its partition, and gives the position to go on from.
pub fn bridge_gap(
    plan: &StepPlan,
    partition: &Partition,
    saved: &Position,
    found: &PartitionInfo,
    log: &dyn Log,
) -> Result<Position> {
    let mut position = saved.clone();
    let Some(gap) = position.reconcile(partition, found) else { return Ok(position) };
    let verdict = on_data_loss(plan, &partition.topic, gap.text());
    if verdict.is_err() && matches!(gap, Gap::Short(_)) {
        // The next start must stop too, though the partition may have grown past the offset by then.
        let (mut marked, mut commit) = (saved.clone(), Commit::default());
        marked.note.history.was_short = true;
        JobMetadata::write_position(partition, &marked, &mut commit.metadata);
        commit.positions.push((partition.clone(), marked));
        let _stops_anyway = log.commit(&Arc::new(commit), false);
    }
    verdict.map(|()| position)
}

/// Checks that no input topic is gone, or was deleted and made again. If one was, the failure that this gives makes
/// the step start again, and the start finds the gap.
///
/// librdkafka follows a topic that is made again, and reads the new one from the old offset with no error.
pub fn deleted_topic(cursors: &Cursors, log: &dyn Log) -> Result<Option<Failure>> {
    let topics: BTreeSet<&str> = cursors.owned.keys().map(|partition| &*partition.topic).collect();
    let ids = log.fetched_topic_ids(&Vec::from_iter(topics))?;
    let mut owned = cursors.owned.iter();
    let deleted =
        owned.find(|(partition, cursor)| ids.get(&*partition.topic) != Some(&cursor.note.history.topic_id));
    Ok(deleted.map(|(partition, _)| Failure::Transient(format!("topic {} was deleted", partition.topic))))
}

/// Stops the job, unless the stream of `topic` (or, for an internal topic, every input) says to go on.
pub fn on_data_loss(plan: &StepPlan, topic: &str, what: &str) -> Result<()> {
    let streams = || plan.job.inputs.iter().map(|input| &input.stream);
    let is_input = streams().any(|stream| reads(&plan.pipeline, stream, topic));
    let mut concerned = streams().filter(|stream| !is_input || reads(&plan.pipeline, stream, topic));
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
