//! What this crate's blocking functions need to call the asynchronous ClickHouse client.

use std::time::Duration;

use anyhow::Context;
use tidemark_clickhouse::{Connection, Table};
use tidemark_pipeline::{Job, Pipeline};
use tokio::runtime::Runtime;

use crate::definition;

/// A deletion rewrites each part that it touches.
const TIMEOUT: Duration = Duration::from_secs(6 * 3600);

/// Drives the client on the caller's own thread.
pub fn runtime() -> std::io::Result<Runtime> {
    tokio::runtime::Builder::new_current_thread().enable_all().build()
}

/// The store's table, and a connection that waits until each deletion or `ALTER` has finished on every replica.
pub fn connect(pipeline: &Pipeline, store: &Job) -> anyhow::Result<(Connection, Table)> {
    let table = Table::of(pipeline, store).with_context(|| format!("`{}` is not a store", store.name))?;
    definition::check_names(&table)?;
    let connection = Connection::new(&pipeline.clickhouse)?
        .with_timeout(TIMEOUT)
        .with_setting("mutations_sync", 2)
        .with_setting("alter_sync", 2)
        .with_setting("distributed_ddl_task_timeout", TIMEOUT.as_secs())
        .with_setting("max_table_size_to_drop", 0);
    Ok((connection, table))
}
