//! Stores a stream in ClickHouse so that a plain `SELECT` sees each row once, at its newest version.
//!
//! A row that comes again replaces itself, so this crate needs no offsets and knows no Kafka: the runtime
//! batches, retries and commits. It changes only tables that carry its own job's mark, and in them only what it
//! made itself.

mod catalog;
mod client;
mod columns;
mod definition;
mod engine;
mod mark;
mod native;
mod reconcile;
mod reset;
mod sink;
mod sql;
mod step;
mod stored;
mod ttl;

use std::sync::Arc;

use tidemark_clickhouse::Table;
use tidemark_pipeline::{Job, Pipeline};
use tidemark_runtime::Work;

pub use definition::ddl;
pub use reconcile::pending_changes;
pub use reset::{
    RowCounts, check_reset, count_removal, count_reports, forget_job, remove, remove_reports, reset,
};
pub use stored::StoredRows;

/// The work of a `[store]` job, and `None` for any other.
pub fn build(pipeline: &Arc<Pipeline>, job: &Arc<Job>) -> anyhow::Result<Option<Work>> {
    let Some(table) = Table::of(pipeline, job) else { return Ok(None) };
    Ok(Some(Work::Sink(Box::new(sink::TableSink::new(&pipeline.clickhouse, table)?))))
}
