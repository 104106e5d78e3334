//! The statements that create a store's tables and its view.

use tidemark_clickhouse::{Table, column_type, identifier, literal};
use tidemark_core::{DataType, Field};
use tidemark_pipeline::Pipeline;

use crate::metadata::Metadata;
use crate::sql::{CREATED_AT, on_cluster, target};
use crate::ttl;

/// With these, a part's files and its folder are on the disk before the insert is acknowledged.
pub const SYNC_SETTINGS: [&str; 2] = ["fsync_after_insert", "fsync_part_directory"];

/// Every statement that the pipeline's stores need, as a script that can be run more than once.
pub fn ddl(pipeline: &Pipeline) -> String {
    let tables: Vec<_> = Table::all(pipeline).collect();
    let mut statements: Vec<_> = tables.first().map(create_database).into_iter().collect();
    for table in &tables {
        statements.push(create_storage(table));
        statements.extend(table.cluster.as_ref().map(|cluster| create_distributed(table, cluster)));
        statements.push(create_view(table, "CREATE VIEW IF NOT EXISTS"));
    }
    let heading =
        format!("-- The tables of the pipeline `{}`, as `tidemark schema` prints them.\n", pipeline.name);
    statements.iter().fold(heading, |script, statement| format!("{script}\n{statement};\n"))
}

/// The table that holds the data.
pub fn storage_name(table: &Table) -> String {
    if table.cluster.is_some() { table.shard_name() } else { table.rows_name() }
}

/// Refuses a stream that has a column with the name of one that the store adds.
pub fn check_names(table: &Table) -> anyhow::Result<()> {
    let reserved = [Table::ID, Table::TIME, Table::STORED_AT];
    if let Some(name) = reserved.iter().find(|name| table.stream.schema.index_of(name).is_some()) {
        anyhow::bail!("[{}] needs the name `{name}` for itself; give that column another", table.job);
    }
    Ok(())
}

pub fn stored_type(table: &Table, field: &Field, nullable: bool) -> String {
    let plain = column_type(field.ty);
    let ty = if nullable { format!("Nullable({plain})") } else { plain };
    // An aggregate's group values repeat in every window, so a dictionary stores them well.
    let repeats =
        field.ty == DataType::String && table.stream.versions.is_some() && !table.is_running_total();
    if repeats { format!("LowCardinality({ty})") } else { ty }
}

/// The name and type of each column of a new table.
pub fn columns(table: &Table) -> Vec<(String, String)> {
    let time = column_type(DataType::Timestamp);
    let fields = table.stream.schema.iter();
    let mut columns: Vec<_> =
        fields.map(|field| (field.name.clone(), stored_type(table, field, field.nullable))).collect();
    if table.stream.time.is_none() {
        columns.push((Table::TIME.to_owned(), time.clone()));
    }
    columns.extend([(Table::ID.to_owned(), "UInt128".to_owned()), (Table::STORED_AT.to_owned(), time)]);
    columns
}

/// The view's columns: the name of each, and the table's column that it shows.
pub fn shown_columns(table: &Table) -> Vec<(&str, &str)> {
    let stream = &table.stream;
    let hidden =
        |index| stream.versions.is_some_and(|v| [v.is_final, v.is_deleted, v.version].contains(&index));
    let fields = stream.schema.iter().enumerate().filter(|(index, _)| !hidden(*index));
    let mut shown: Vec<_> = fields.map(|(_, field)| (&*field.name, &*field.name)).collect();
    if stream.schema.index_of(CREATED_AT).is_none() {
        shown.push((CREATED_AT, Table::STORED_AT));
    }
    shown
}

pub fn create_database(table: &Table) -> String {
    format!("CREATE DATABASE IF NOT EXISTS {}{}", identifier(&table.database), on_cluster(table))
}

pub fn create_storage(table: &Table) -> String {
    let time = identifier(table.time_column());
    let version = table.stream.versions.map(|v| identifier(&table.stream.schema[v.version].name));
    let engine = if table.cluster.is_some() {
        let version = version.map(|name| format!(", {name}")).unwrap_or_default();
        let replica = "'/clickhouse/tables/{shard}/{database}/{table}', '{replica}'";
        format!("ReplicatedReplacingMergeTree({replica}{version})")
    } else {
        format!("ReplacingMergeTree({})", version.unwrap_or_default())
    };
    let columns: Vec<_> =
        columns(table).iter().map(|(name, ty)| format!("{} {ty}", identifier(name))).collect();
    let mut lines = vec![
        format!("CREATE TABLE IF NOT EXISTS {}", target(table, &storage_name(table))),
        format!("(\n    {}\n)", columns.join(",\n    ")),
        format!("ENGINE = {engine}"),
        format!("PARTITION BY toYYYYMM({time})"),
        format!("ORDER BY ({time}, {})", identifier(Table::ID)),
    ];
    lines.extend(ttl::rule(table).map(|rule| format!("TTL {rule}")));
    if table.sync {
        lines.push(format!("SETTINGS {}", SYNC_SETTINGS.map(|name| format!("{name} = 1")).join(", ")));
    }
    lines.push(Metadata::of_storage(table).clause());
    lines.join("\n")
}

/// Shards by identity, so that all versions of a row meet on one shard.
pub fn create_distributed(table: &Table, cluster: &str) -> String {
    let shard = table.shard_name();
    format!(
        "CREATE TABLE IF NOT EXISTS {} AS {}\nENGINE = Distributed({}, {}, {}, cityHash64({}))\n{}",
        target(table, &table.rows_name()),
        table.path(&shard),
        literal(cluster),
        literal(&table.database),
        literal(&shard),
        identifier(Table::ID),
        Metadata::of(table).clause(),
    )
}

pub fn create_view(table: &Table, verb: &str) -> String {
    let select = |(name, source): (&str, &str)| {
        if name == source {
            identifier(name)
        } else {
            format!("{} AS {}", identifier(source), identifier(name))
        }
    };
    let columns: Vec<_> = shown_columns(table).into_iter().map(select).collect();
    let query = table.select_newest(&columns.join(", "), &[]);
    format!("{verb} {} AS\n(\n    {query}\n)\n{}", target(table, &table.name), Metadata::of(table).clause())
}
