//! Stores a stream in ClickHouse so that a plain `SELECT` sees each row once, at its newest version.
//!
//! A row that comes again replaces itself, so this crate needs no offsets and knows no Kafka: the runtime
//! batches, retries and commits. It changes only tables that carry its own job's mark.

mod catalog;
mod definition;
mod mark;
mod native;
mod reconcile;
mod reset;
mod sink;

use std::sync::Arc;

use tidemark_clickhouse::Table;
use tidemark_pipeline::{Job, Pipeline};
use tidemark_runtime::Work;

pub use definition::ddl;
pub use reset::{check_reset, forget_job, reset};

/// The work of a `[store]` job, and `None` for any other.
pub fn build(pipeline: &Arc<Pipeline>, job: &Arc<Job>) -> anyhow::Result<Option<Work>> {
    let Some(table) = Table::of(pipeline, job) else { return Ok(None) };
    Ok(Some(Work::Sink(Box::new(sink::TableSink::new(&pipeline.clickhouse, table)?))))
}
