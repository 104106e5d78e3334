//! What the read step and the merge step of one job share.

use std::sync::Arc;

use tidemark_core::Field;
use tidemark_pipeline::{Job, JobKind, Join, Side};

use crate::time_rules::TimeRules;

/// Indexes into the arrays that have one item for each side.
pub const LEFT: usize = 0;
pub const RIGHT: usize = 1;

pub struct Plan {
    pub job: Arc<Job>,
    pub rules: [TimeRules; 2],
    /// The columns that are kept of each side's rows.
    pub kept: [Vec<Field>; 2],
    pub max_rows: u64,
}

impl Plan {
    /// `join` must be that of `job`.
    pub fn new(job: &Arc<Job>, join: &Join, max_rows: u64) -> Self {
        let kept = [&join.left, &join.right].map(|side| {
            side.columns.iter().map(|&column| job.inputs[side.input].schema[column].clone()).collect()
        });
        Self { job: Arc::clone(job), rules: TimeRules::of(join), kept, max_rows }
    }

    pub fn join(&self) -> &Join {
        let JobKind::Join(join) = &self.job.kind else { unreachable!("checked by `build`") };
        join
    }

    pub fn sides(&self) -> [&Side; 2] {
        [&self.join().left, &self.join().right]
    }
}
