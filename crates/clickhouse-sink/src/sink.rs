//! One insert for each batch.

use std::collections::BTreeSet;

use tidemark_clickhouse::{Connection, Error, Table, identifier};
use tidemark_core::Batch;
use tidemark_pipeline::ClickHouse;
use tidemark_runtime::{Delivery, Sink, SinkError};
use tokio::runtime::Runtime;

use crate::client::runtime;
use crate::reconcile::{Occasion, reconcile};
use crate::{definition, native};

pub struct TableSink {
    table: Table,
    statement: String,
    /// The table's `Nullable` columns, when the sink last looked.
    nullable: BTreeSet<String>,
    connection: Connection,
    inserts: Connection,
    runtime: Runtime,
}

impl TableSink {
    pub fn new(settings: &ClickHouse, table: Table) -> anyhow::Result<Self> {
        definition::check_names(&table)?;
        let connection = Connection::new(settings)?;
        let mut inserts = connection
            .clone()
            // The runtime batches already, and the server's own buffer would only add its delay.
            .with_setting("async_insert", 0)
            // Otherwise a column that someone has narrowed would cut each value to fit, in silence.
            .with_setting("input_format_native_allow_types_conversion", 0)
            .with_setting("input_format_null_as_default", 0)
            // A replay may span any number of months.
            .with_setting("max_partitions_per_insert_block", 0);
        if table.cluster.is_some() {
            // Offsets are committed next, so the rows have to be on their shards, not in a queue.
            inserts = inserts.with_setting("distributed_foreground_insert", 1);
        }
        let columns: Vec<_> = definition::columns(&table).iter().map(|(name, _)| identifier(name)).collect();
        let statement =
            format!("INSERT INTO {} ({}) FORMAT Native", table.path(&table.rows_name()), columns.join(", "));
        Ok(Self { table, statement, nullable: BTreeSet::new(), connection, inserts, runtime: runtime()? })
    }

    fn insert(&mut self, rows: &Batch) -> Result<(), SinkError> {
        if rows.is_empty() {
            return Ok(());
        }
        let block = native::encode(&self.table, &self.nullable, rows, tidemark_runtime::now());
        match self.runtime.block_on(self.inserts.insert_parts(&self.statement, block.map(Into::into))) {
            Err(refusal) if !refusal.is_transient() => {
                // The table may have changed. `open` then either fails and names the change, or learns the new
                // `Nullable` columns, with which another try can succeed.
                let sent = self.nullable.clone();
                self.open()?;
                Err(if sent == self.nullable {
                    sink_error(refusal)
                } else {
                    SinkError::Transient(format!("the columns of {} changed", self.table.rows_name()))
                })
            }
            result => result.map_err(sink_error),
        }
    }
}

impl Sink for TableSink {
    fn open(&mut self) -> Result<(), SinkError> {
        let catalog = self
            .runtime
            .block_on(reconcile(&self.connection, &self.table, Occasion::Start))
            .map_err(sink_error)?;
        let columns = catalog.get(&self.table.rows_name()).into_iter().flat_map(|rows| &rows.columns);
        self.nullable =
            columns.filter(|column| column.is_nullable()).map(|column| column.name.clone()).collect();
        Ok(())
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

fn sink_error(error: Error) -> SinkError {
    if error.is_transient() {
        SinkError::Transient(error.to_string())
    } else {
        SinkError::Fatal(error.to_string())
    }
}
