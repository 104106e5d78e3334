//! `[aggregate]`: windows, sessions and running totals.
//!
//! The first step combines rows into partial results, one for each pane and group. The second merges them,
//! closes windows and emits. Every accumulator merges exactly, in any order, so a result does not depend on
//! how rows were batched or partitioned.
//!
//! Nothing here knows Kafka, files or the clock. Internal topics hold the entries of `entry`, the
//! accumulators' bytes and the stores' journals, so those spellings never change.

mod accumulate;
mod combine;
mod complete;
mod entry;
mod exact;
mod grid;
mod keys;
mod line;
mod log;
mod merge;
mod operand;
mod results;
mod round;
mod shape;
mod shown;
mod spec;
mod store;
mod table;
mod word;

use std::sync::Arc;

use tidemark_core::{Fault, Logic, Operator, Prepare};
use tidemark_pipeline::{Job, Pipeline};
use tidemark_runtime::Work;

use crate::combine::Combiner;
use crate::merge::Merger;
use crate::spec::Spec;

/// The work of an `[aggregate]` job, and `None` for any other.
pub fn build(pipeline: &Arc<Pipeline>, job: &Arc<Job>) -> anyhow::Result<Option<Work>> {
    Ok(Spec::new(job, &pipeline.limits).map(|spec| Work::Logic(Arc::new(Aggregator(Arc::new(spec))))))
}

struct Aggregator(Arc<Spec>);

impl Logic for Aggregator {
    fn prepare(&self) -> Result<Box<dyn Prepare>, Fault> {
        Ok(Box::new(Combiner::new(&self.0)))
    }

    fn operator(&self) -> Option<Box<dyn Operator>> {
        Some(Box::new(Merger::new(&self.0)))
    }
}
