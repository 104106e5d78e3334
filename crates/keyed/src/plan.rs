//! What all the steps of one custom job share.

use std::sync::Arc;

use tidemark_pipeline::{Job, Limits, Stream};

pub struct Plan<K> {
    pub logic: K,
    pub job: Arc<Job>,
    pub by: Vec<usize>,
    pub output: Arc<Stream>,
    pub limits: Limits,
}
