//! Finds the table of a stream, and the aggregate behind a table.

use tidemark_clickhouse::Table;
use tidemark_pipeline::{Aggregate, JobKind, Pipeline};

/// The table that a stream is stored in.
pub fn table_of(pipeline: &Pipeline, stream: &str) -> Option<Table> {
    Table::all(pipeline).find(|table| table.stream.name == stream)
}

pub fn aggregate_of<'a>(pipeline: &'a Pipeline, table: &Table) -> Option<&'a Aggregate> {
    match &pipeline.job(table.stream.maker.as_ref()?)?.kind {
        JobKind::Aggregate(aggregate) => Some(aggregate),
        _ => None,
    }
}
