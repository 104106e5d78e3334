//! Questions about the rows that a store's table holds.

use tidemark_admin::reset::{Found, Rows, Tables};
use tidemark_clickhouse::{Connection, Error, Table};
use tidemark_core::EventTime;
use tidemark_pipeline::{Job, Pipeline};

use crate::catalog::{Catalog, Object};
use crate::client::{connect, runtime};
use crate::sql::micros;
use crate::ttl;

/// The SQL condition for rows that a user copied in from an older table. An aggregate's versions are the clock in
/// microseconds, so a lower version is not Tidemark's.
pub const CARRIED_OVER: &str = "`version` < 1000000000000000";

/// The tables of a pipeline's stores, for the planning of a reset.
pub struct StoredRows<'a>(pub &'a Pipeline);

impl Tables for StoredRows<'_> {
    fn find(&self, store: &Job, from: EventTime, rows: Rows) -> anyhow::Result<Option<Found>> {
        let (connection, table) = connect(self.0, store)?;
        runtime()?.block_on(async {
            let catalog = Catalog::read(&connection, &table).await?;
            let Some(storage) = catalog.storage(&table) else { return Ok(None) };
            let layout = &storage.metadata.layout;
            let condition = match rows {
                Rows::All => "true".to_owned(),
                Rows::CarriedOver if layout.versioned => CARRIED_OVER.to_owned(),
                Rows::StoredBefore(time) => format!("{} < {}", micros(Table::STORED_AT), time.0),
                Rows::Before { time, ended_by } if layout.time == table.time_column() => {
                    let ended_by =
                        ended_by.filter(|_| storage.column("window_end").is_some() && layout.versioned);
                    let ended = ended_by.map(|end| format!(" AND {} <= {}", micros("window_end"), end.0));
                    format!("{} < {}{}", micros(&layout.time), time.0, ended.unwrap_or_default())
                }
                _ => return Ok(None),
            };
            let condition = format!("{} >= {} AND {condition}", micros(&layout.time), from.0);
            Ok(find(&connection, &table, &catalog, &condition).await?)
        })
    }
}

/// Counts the rows that the view shows and that meet a condition. It goes by the layout that the table has,
/// which may not be the file's.
pub async fn find(
    connection: &Connection,
    table: &Table,
    catalog: &Catalog,
    condition: &str,
) -> Result<Option<Found>, Error> {
    let Some(Object { name, metadata, .. }) =
        catalog.get(&table.rows_name()).or_else(|| catalog.storage(table))
    else {
        return Ok(None);
    };
    let shown = if metadata.layout.versioned { "NOT `is_deleted` AND " } else { "" };
    let query = format!(
        "SELECT count(), max({}) FROM {} FINAL WHERE {shown}({condition}) HAVING count() > 0",
        micros(&metadata.layout.time),
        table.path(name)
    );
    let found: Vec<(u64, i64)> = connection.select(&query.into()).await?;
    Ok(found.first().map(|&(count, newest)| Found { count, newest: EventTime(newest) }))
}

/// How many rows are past the file's `keep`.
pub async fn expired(connection: &Connection, table: &Table) -> Result<u64, Error> {
    let Some(rule) = ttl::rule(table) else { return Ok(0) };
    let query = table.select_newest("count()", &[format!("{rule} <= now()")]);
    Ok(connection.select::<[u64; 1]>(&query.into()).await?.first().map_or(0, |[count]| *count))
}
