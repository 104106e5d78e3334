//! One insert for each batch.

use tidemark_clickhouse::{Connection, Error, Table, identifier};
use tidemark_core::Batch;
use tidemark_pipeline::ClickHouse;
use tidemark_runtime::{Delivery, Sink, SinkError};
use tokio::runtime::Runtime;

use crate::reconcile::reconcile;
use crate::{definition, native};

pub struct TableSink {
    table: Table,
    statement: String,
    connection: Connection,
    inserts: Connection,
    runtime: Runtime,
}

impl TableSink {
    pub fn new(settings: &ClickHouse, table: Table) -> anyhow::Result<Self> {
        let reserved = [Table::ID, Table::TIME, Table::STORED_AT];
        if let Some(name) = reserved.iter().find(|name| table.stream.schema.index_of(name).is_some()) {
            anyhow::bail!("[{}] needs the name `{name}` for itself; give that column another", table.job);
        }
        let connection = Connection::new(settings)?;
        let mut inserts = connection
            .clone()
            // The runtime batches already, and the server's own buffer would only add its delay.
            .with_setting("async_insert", 0)
            // A replay may span any number of months.
            .with_setting("max_partitions_per_insert_block", 0);
        if table.cluster.is_some() {
            // Offsets are committed next, so the rows have to be on their shards, not in a queue.
            inserts = inserts.with_setting("distributed_foreground_insert", 1);
        }
        let columns: Vec<_> = definition::columns(&table).iter().map(|(name, _)| identifier(name)).collect();
        let statement =
            format!("INSERT INTO {} ({}) FORMAT Native", table.path(&table.rows_name()), columns.join(", "));
        Ok(Self { table, statement, connection, inserts, runtime: runtime()? })
    }

    fn insert(&self, rows: &Batch) -> Result<(), SinkError> {
        if rows.is_empty() {
            return Ok(());
        }
        let block = native::encode(&self.table, rows, tidemark_runtime::now());
        self.runtime.block_on(self.inserts.insert(&self.statement, block.into())).map_err(sink_error)
    }
}

impl Sink for TableSink {
    fn open(&mut self) -> Result<(), SinkError> {
        self.runtime.block_on(reconcile(&self.connection, &self.table)).map_err(sink_error)
    }

    fn write(&mut self, delivery: &Delivery<'_>) -> Result<Vec<(usize, String)>, SinkError> {
        let rows = delivery.rows;
        let unfit = native::unfit_rows(&self.table, rows);
        if unfit.is_empty() {
            self.insert(rows)?;
        } else {
            let mut fit = Batch::new(&self.table.stream.schema);
            for row in (0..rows.len()).filter(|row| !unfit.contains_key(row)) {
                fit.push(rows.times[row], rows.ids[row], &rows.row(row));
            }
            self.insert(&fit)?;
        }
        Ok(unfit.into_iter().collect())
    }
}

/// Drives the client on the caller's own thread.
pub fn runtime() -> std::io::Result<Runtime> {
    tokio::runtime::Builder::new_current_thread().enable_all().build()
}

fn sink_error(error: Error) -> SinkError {
    if error.is_transient() {
        SinkError::Transient(error.to_string())
    } else {
        SinkError::Fatal(error.to_string())
    }
}
