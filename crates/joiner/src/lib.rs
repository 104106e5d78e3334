//! The `[join]` job: pairs the rows of two streams that have one key and lie within a range of time.
//!
//! It knows nothing of Kafka or the clock. Holding back a side that runs ahead is up to the runtime.

mod emit;
mod entry;
mod operator;
mod route;
mod rules;
mod slice;
mod store;

use std::sync::Arc;

use tidemark_core::{Fault, Field, Logic, Operator, Prepare};
use tidemark_pipeline::{Job, JobKind, Join, Pipeline, Side};
use tidemark_runtime::Work;

use crate::rules::Rules;

/// Whatever there is one of for each side is an array, with the left side first.
const LEFT: usize = 0;
const RIGHT: usize = 1;

/// The work for a `[join]` job, and `None` for any other.
pub fn build(pipeline: &Arc<Pipeline>, job: &Arc<Job>) -> anyhow::Result<Option<Work>> {
    let JobKind::Join(join) = &job.kind else { return Ok(None) };
    let kept = [&join.left, &join.right].map(|side| {
        side.columns.iter().map(|&column| job.inputs[side.input].schema[column].clone()).collect()
    });
    let plan =
        Plan { job: Arc::clone(job), rules: Rules::of(join), kept, max_rows: pipeline.limits.max_join_rows };
    Ok(Some(Work::Logic(Arc::new(Joiner(Arc::new(plan))))))
}

/// What all the steps of one job share.
struct Plan {
    job: Arc<Job>,
    rules: [Rules; 2],
    /// The columns that are kept of each side's rows.
    kept: [Vec<Field>; 2],
    max_rows: u64,
}

impl Plan {
    fn join(&self) -> &Join {
        let JobKind::Join(join) = &self.job.kind else { unreachable!("checked by `build`") };
        join
    }

    fn sides(&self) -> [&Side; 2] {
        [&self.join().left, &self.join().right]
    }
}

struct Joiner(Arc<Plan>);

impl Logic for Joiner {
    fn prepare(&self) -> Result<Box<dyn Prepare>, Fault> {
        Ok(Box::new(route::Route::new(Arc::clone(&self.0))))
    }

    fn operator(&self) -> Option<Box<dyn Operator>> {
        Some(Box::new(operator::JoinOperator::new(Arc::clone(&self.0))))
    }
}
