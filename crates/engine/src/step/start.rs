//! Makes the step that a plan describes.

use std::sync::Arc;

use super::interface::Step;
use super::plan::{StepKind, StepPlan};
use crate::failure::Result;
use crate::log::Log;
use crate::merge::MergeStep;
use crate::read::ReadStep;
use crate::sink::SinkStep;
use crate::state::JobMetadata;

pub fn start_step(plan: &StepPlan, log: &dyn Log) -> Result<Box<dyn Step>> {
    let metadata = JobMetadata::read_recent(log, &plan.topics)?;
    metadata.check_settings(&plan.pipeline, &plan.job)?;
    Ok(match &plan.kind {
        StepKind::Read(logic) => Box::new(ReadStep::new(plan, logic.as_ref(), metadata, log)?),
        StepKind::Merge(logic) => Box::new(MergeStep::new(plan, Arc::clone(logic), &metadata, log)?),
        StepKind::Sink(sink) => Box::new(SinkStep::new(plan, Arc::clone(sink), metadata, log)),
    })
}
