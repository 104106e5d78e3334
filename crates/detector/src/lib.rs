//! The detector: scores rows against their key's past and reports the anomalous ones.
//!
//! The read step ([`route`]) sends each row to the partition that owns its key. The merge step ([`operator`])
//! holds the row until the watermark has passed and then scores it in event-time order. Nothing here knows of
//! Kafka, files or the clock.

mod adaptive;
mod alert;
mod entry;
mod method;
mod operator;
mod reorder_buffer;
mod route;
mod series;
mod series_store;
mod stored;
mod watches;
mod zscore;

use std::sync::Arc;

use tidemark_core::{Fault, Logic, Operator, Prepare};
use tidemark_pipeline::{Job, JobKind, Pipeline};
use tidemark_runtime::Work;

use self::watches::Watches;

/// The work of a `[detect]` job.
pub fn build(pipeline: &Arc<Pipeline>, job: &Arc<Job>) -> anyhow::Result<Option<Work>> {
    let JobKind::Detect(detect) = &job.kind else { return Ok(None) };
    let watches = Watches::new(job, detect, pipeline.limits.max_detector_keys)?;
    Ok(Some(Work::Logic(Arc::new(Detection(Arc::new(watches))))))
}

struct Detection(Arc<Watches>);

impl Logic for Detection {
    fn prepare(&self) -> Result<Box<dyn Prepare>, Fault> {
        Ok(Box::new(route::Router::new(Arc::clone(&self.0))))
    }

    fn operator(&self) -> Option<Box<dyn Operator>> {
        Some(Box::new(operator::Detector::new(Arc::clone(&self.0))))
    }
}
