//! Pieces of SQL that several kinds of statement share.

use tidemark_clickhouse::{Table, identifier, literal};

/// The view's name for [`Table::STORED_AT`].
pub const CREATED_AT: &str = "created_at";

/// One of the store's names, as a `CREATE`, `ALTER` or `DROP` takes it.
pub fn target(table: &Table, name: &str) -> String {
    table.path(name) + &on_cluster(table)
}

pub fn on_cluster(table: &Table) -> String {
    table.cluster.as_ref().map(|name| format!(" ON CLUSTER {}", literal(name))).unwrap_or_default()
}

/// One `ALTER TABLE` of all these changes, if there are any.
pub fn alter(table: &Table, name: &str, changes: &[String]) -> Option<String> {
    (!changes.is_empty()).then(|| format!("ALTER TABLE {} {}", target(table, name), changes.join(", ")))
}

/// A time column as microseconds since 1970.
pub fn micros(column: &str) -> String {
    format!("toUnixTimestamp64Micro({})", identifier(column))
}
