//! One's own logic for a `[custom.NAME]` job: state for each key, rows in, rows out, and a time-out.
//!
//! Implement [`Keyed`] and hand it to [`work`]. Routing, saving and exactly-once are then the runtime's care.
//! `examples/sessions.rs` is a whole program.

use std::sync::Arc;

use tidemark_pipeline::{Job, Pipeline};

use crate::work::Work;

pub use tidemark_keyed::{Group, Keyed};

/// The work for a `[custom]` job that runs `logic`.
pub fn work(pipeline: &Pipeline, job: &Arc<Job>, logic: impl Keyed) -> anyhow::Result<Work> {
    tidemark_keyed::logic(pipeline, job, logic).map(Work::Logic)
}
