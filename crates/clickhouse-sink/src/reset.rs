//! Removes the rows that a reset job is about to make again.

use std::time::Duration;

use anyhow::{Context, bail};
use tidemark_clickhouse::{Connection, Sql, Table, column_type, identifier, literal};
use tidemark_core::EventTime;
use tidemark_pipeline::{Job, Pipeline};

use crate::catalog::{Catalog, Object, plain_type};
use crate::definition::{self, storage_name, stored_type, target};
use crate::reconcile::{alter, layout_conflict, reconcile, retyped};
use crate::sink::runtime;

/// A deletion rewrites each part that it touches.
const TIMEOUT: Duration = Duration::from_secs(6 * 3600);

/// Removes a store's rows with an event time at or after `from`, and all those of a running total. Then gives
/// the table the job's present columns and types. If an older row would change by that, nothing is done.
pub fn reset(pipeline: &Pipeline, store: &Job, from: EventTime) -> anyhow::Result<()> {
    let (connection, table) = connect(pipeline, store)?;
    runtime()?.block_on(async {
        for statement in plan(&connection, &table, from).await? {
            connection.execute(&statement.into()).await?;
        }
        Ok(reconcile(&connection, &table).await?)
    })
}

/// Fails where [`reset`] would refuse, and changes nothing.
pub fn check_reset(pipeline: &Pipeline, store: &Job, from: EventTime) -> anyhow::Result<()> {
    let (connection, table) = connect(pipeline, store)?;
    runtime()?.block_on(plan(&connection, &table, from)).map(drop)
}

/// Removes one job's rows, at or after `from`, from a store of `dead_letters` or `late_events`.
pub fn forget_job(pipeline: &Pipeline, store: &Job, job: &str, from: EventTime) -> anyhow::Result<()> {
    let (connection, table) = connect(pipeline, store)?;
    let is_of_rejects = table.stream.maker.is_none() && !table.stream.is_declared();
    anyhow::ensure!(is_of_rejects, "`{}` stores neither dead_letters nor late_events", store.name);
    runtime()?.block_on(async {
        reconcile(&connection, &table).await?;
        let condition = format!("`job` = {} AND {}", literal(job), since(&table, from));
        Ok(connection.execute(&delete(&table, &condition).into()).await?)
    })
}

fn connect(pipeline: &Pipeline, store: &Job) -> anyhow::Result<(Connection, Table)> {
    let table = Table::of(pipeline, store).with_context(|| format!("`{}` is not a store", store.name))?;
    let connection = Connection::new(&pipeline.clickhouse)?
        .with_timeout(TIMEOUT)
        .with_setting("mutations_sync", 2)
        .with_setting("alter_sync", 2)
        .with_setting("distributed_ddl_task_timeout", TIMEOUT.as_secs())
        .with_setting("max_table_size_to_drop", 0);
    Ok((connection, table))
}

async fn plan(connection: &Connection, table: &Table, from: EventTime) -> anyhow::Result<Vec<String>> {
    let catalog = Catalog::read(connection, table).await?;
    if from == EventTime::MIN || table.is_running_total() {
        return Ok(remove_all(table, &catalog));
    }
    if let Some(found) = catalog.other_layout(table) {
        bail!(layout_conflict(table, found));
    }
    let Some(storage) = catalog.get(&storage_name(table)) else { return Ok(Vec::new()) };
    let mut statements = vec![delete(table, &since(table, from))];
    statements.extend(alter(table, storage, &conversions(connection, table, storage, from).await?));
    Ok(statements)
}

/// Empties a table that is right as it is, which keeps what its owner added, such as an index.
fn remove_all(table: &Table, catalog: &Catalog) -> Vec<String> {
    let storage = catalog.get(&storage_name(table)).filter(|_| catalog.other_layout(table).is_none());
    if let Some(storage) = storage.filter(|storage| storage.columns == definition::columns(table)) {
        return vec![format!("TRUNCATE TABLE {}", target(table, &storage.name))];
    }
    let drop = |object: &Object| {
        let as_made = Table { cluster: object.mark.layout.cluster.clone(), ..table.clone() };
        format!("DROP TABLE IF EXISTS {} SYNC", target(&as_made, &object.name))
    };
    catalog.objects.iter().map(drop).collect()
}

/// The changes of type, once it is known that every value that stays will read the same after them.
/// ClickHouse itself would round, or fail half-way and leave the table unreadable.
async fn conversions(
    connection: &Connection,
    table: &Table,
    storage: &Object,
    from: EventTime,
) -> anyhow::Result<Vec<String>> {
    let mut changes = Vec::new();
    for (field, found) in retyped(table, storage) {
        let name = identifier(&field.name);
        let converted = format!("accurateCastOrNull({name}, {})", literal(&column_type(field.ty)));
        let query = format!(
            "SELECT count(), any(toString({name})) FROM {} WHERE NOT ({}) AND {name} IS NOT NULL \
             AND NOT ifNull(toString({converted}) = toString({name}), false)",
            table.path(&table.rows_name()),
            since(table, from),
        );
        let unfit: Vec<(u64, Option<String>)> = connection.select(&Sql::from(query)).await?;
        if let Some((count @ 1.., example)) = unfit.into_iter().next() {
            bail!(
                "{count} rows of {}.{} before {from} have a `{}` that {} cannot hold, such as {:?}. The table \
                 is as it was. Give the new column another name, or reset to a time before those rows",
                table.database,
                table.name,
                field.name,
                field.ty,
                example.unwrap_or_default(),
            );
        }
        let nullable = field.nullable || plain_type(found).1;
        changes.push(format!("MODIFY COLUMN {name} {}", stored_type(table, field, nullable)));
    }
    Ok(changes)
}

fn since(table: &Table, from: EventTime) -> String {
    format!("toUnixTimestamp64Micro({}) >= {}", identifier(table.time_column()), from.0)
}

fn delete(table: &Table, condition: &str) -> String {
    format!("ALTER TABLE {} DELETE WHERE {condition}", target(table, &storage_name(table)))
}
