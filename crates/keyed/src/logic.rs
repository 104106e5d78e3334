//! Turns a [`Keyed`] into the two steps of a job.

use std::sync::Arc;

use anyhow::{Context, bail};
use tidemark_core::{Fault, Logic, Operator, Prepare};
use tidemark_pipeline::{Job, JobKind, Pipeline};

use crate::interface::Keyed;
use crate::operator::KeyedOperator;
use crate::plan::Plan;
use crate::route::Route;

/// The steps of a `[custom]` job that runs `logic`.
pub fn logic(pipeline: &Pipeline, job: &Arc<Job>, logic: impl Keyed) -> anyhow::Result<Arc<dyn Logic>> {
    let JobKind::Custom(custom) = &job.kind else {
        bail!("`{}` is declared in [{}], and one's own logic needs [custom]", job.name, job.kind.section());
    };
    let output = job.output.clone().context("a custom job makes a stream")?;
    let plan = Plan { logic, job: Arc::clone(job), by: custom.by.clone(), output, limits: pipeline.limits };
    Ok(Arc::new(Custom(Arc::new(plan))))
}

struct Custom<K>(Arc<Plan<K>>);

impl<K: Keyed> Logic for Custom<K> {
    fn prepare(&self) -> Result<Box<dyn Prepare>, Fault> {
        Ok(Box::new(Route::new(Arc::clone(&self.0))))
    }

    fn operator(&self) -> Option<Box<dyn Operator>> {
        Some(Box::new(KeyedOperator::new(Arc::clone(&self.0))))
    }
}
