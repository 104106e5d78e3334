//! What the read step and the merge step of one job share.

use std::sync::Arc;

use tidemark_pipeline::{Job, JobKind, Transform};

use crate::table_file::TableFile;

pub struct Plan {
    pub job: Arc<Job>,
    pub table: Option<TableFile>,
    pub max_keys: u64,
}

impl Plan {
    pub fn transform(&self) -> &Transform {
        let JobKind::Transform(transform) = &self.job.kind else { unreachable!("checked by `build`") };
        transform
    }
}
