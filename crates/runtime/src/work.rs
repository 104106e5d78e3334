//! What a service gives the runtime for each of its jobs.

use std::sync::Arc;

use tidemark_core::Logic;
use tidemark_pipeline::{Job, Pipeline};

use crate::Sink;

pub enum Work {
    /// Reads streams and makes one, exactly once.
    Logic(Arc<dyn Logic>),
    Sink(Box<dyn Sink>),
}

/// A service: gives the work for a job of its kind, and `None` for any other. It talks to no server.
pub type Build = fn(&Arc<Pipeline>, &Arc<Job>) -> anyhow::Result<Option<Work>>;
