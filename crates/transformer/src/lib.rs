//! The `[transform]` job: look up, explode, filter, derive and deduplicate.
//!
//! Rows keep their event time and, unless exploded, their identity. No row is ever late. This crate knows
//! nothing of Kafka, and the only file it reads is a look-up table.

mod dedupe;
mod explode;
mod lookup;
mod plan;
mod table_file;
mod transform;
mod wide_row;

use std::sync::Arc;

use tidemark_core::{Fault, Logic, Operator, Prepare};
use tidemark_pipeline::{Job, JobKind, Pipeline};
use tidemark_runtime::Work;

use crate::plan::Plan;
use crate::table_file::TableFile;

pub use explode::{MAX_EXPLODED_BYTES, MAX_PARTS};
pub use lookup::MAX_TABLE_BYTES;

/// The work for a `[transform]` job, and `None` for any other.
pub fn build(pipeline: &Arc<Pipeline>, job: &Arc<Job>) -> anyhow::Result<Option<Work>> {
    let JobKind::Transform(transform) = &job.kind else { return Ok(None) };
    let table = transform.lookup.as_ref().map(|lookup| TableFile::new(Arc::clone(&lookup.table)));
    let plan = Plan { job: Arc::clone(job), table, max_keys: pipeline.limits.max_dedupe_keys };
    Ok(Some(Work::Logic(Arc::new(Transformer(Arc::new(plan))))))
}

struct Transformer(Arc<Plan>);

impl Logic for Transformer {
    fn prepare(&self) -> Result<Box<dyn Prepare>, Fault> {
        Ok(Box::new(transform::RowTransform::new(Arc::clone(&self.0))?))
    }

    fn operator(&self) -> Option<Box<dyn Operator>> {
        let within = self.0.transform().dedupe.as_ref()?.within;
        Some(Box::new(dedupe::Dedupe::new(&self.0.job.name, within, self.0.max_keys)))
    }
}
