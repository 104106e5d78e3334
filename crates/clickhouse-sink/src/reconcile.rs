//! Brings what the server has to what the pipeline file says, without losing a value.
//!
//! It looks, takes one step and looks again. So a copy that dies half-way, or two that start at once, end in
//! the same place, and ownership is checked again after each `CREATE ... IF NOT EXISTS`.

use tidemark_clickhouse::{Connection, Error, Table, column_type, identifier};
use tidemark_core::Field;

use crate::catalog::{Catalog, Object, plain_type};
use crate::definition::{self, storage_name, stored_type, target};
use crate::mark::{Layout, Mark};

/// More than any one copy needs; only copies with different files go on undoing each other's steps.
const MAX_STEPS: usize = 12;

pub async fn reconcile(connection: &Connection, table: &Table) -> Result<(), Error> {
    let mut failed: Option<(String, Error)> = None;
    for _ in 0..MAX_STEPS {
        let catalog = Catalog::read(connection, table).await?;
        let Some(statement) = next_step(table, &catalog).map_err(Error::fatal)? else { return Ok(()) };
        // A step may fail because another copy has just taken it. Then it is not needed again.
        if let Some((_, error)) = failed.take().filter(|(earlier, _)| *earlier == statement) {
            return Err(error);
        }
        let first_line = statement.lines().next().unwrap_or_default();
        match connection.execute(&statement.clone().into()).await {
            Ok(()) => tracing::debug!(job = table.job, "{first_line}"),
            Err(error) => failed = Some((statement, error)),
        }
    }
    Err(Error::transient(format!(
        "{}.{} keeps changing; is a copy with another pipeline file running?",
        table.database, table.name
    )))
}

fn next_step(table: &Table, catalog: &Catalog) -> Result<Option<String>, String> {
    if !catalog.has_database {
        return Ok(Some(definition::create_database(table)));
    }
    if let Some(found) = catalog.other_layout(table) {
        return Err(layout_conflict(table, found));
    }
    let Some(storage) = catalog.get(&storage_name(table)) else {
        return Ok(Some(definition::create_storage(table)));
    };
    if let Some((field, found)) = retyped(table, storage).next() {
        return Err(format!(
            "the column `{}` of {}.{} is {found}, and the pipeline file now makes it {}. Put the type back, or \
             convert the table with `tidemark reset FILE {}`",
            field.name,
            table.database,
            table.name,
            field.ty,
            table.stream.maker.as_ref().unwrap_or(&table.job),
        ));
    }
    if let Some(step) = alter_columns(table, storage).or_else(|| alter_ttl(table, storage)) {
        return Ok(Some(step));
    }
    if let Some(cluster) = &table.cluster {
        let step = match catalog.get(&table.rows_name()) {
            Some(distributed) => follow_columns(table, distributed, storage),
            None => Some(definition::create_distributed(table, cluster)),
        };
        if step.is_some() {
            return Ok(step);
        }
    }
    Ok(match catalog.get(&table.name) {
        None => Some(definition::create_view(table, "CREATE VIEW IF NOT EXISTS")),
        Some(view) if shows(table, view, storage) => None,
        Some(_) => Some(definition::create_view(table, "CREATE OR REPLACE VIEW")),
    })
}

pub fn layout_conflict(table: &Table, found: &Layout) -> String {
    format!(
        "{}.{} holds {}, and the pipeline file now needs {}. Store into a table of another name. If Kafka \
         still has every event, `tidemark reset FILE {} --to earliest` rebuilds this one instead",
        table.database,
        table.name,
        found.describe(),
        Layout::of(table).describe(),
        table.job,
    )
}

/// The fields whose column has another type, each with that type.
pub fn retyped<'a>(table: &'a Table, storage: &'a Object) -> impl Iterator<Item = (&'a Field, &'a str)> {
    let found = table.stream.schema.iter().filter_map(|field| Some((field, storage.column(&field.name)?)));
    found.filter(|(field, ty)| plain_type(ty).0 != column_type(field.ty))
}

pub fn alter(table: &Table, object: &Object, changes: &[String]) -> Option<String> {
    (!changes.is_empty())
        .then(|| format!("ALTER TABLE {} {}", target(table, &object.name), changes.join(", ")))
}

/// A row with no value for a column, because it is older or newer than the column, has null there, never 0.
fn alter_columns(table: &Table, storage: &Object) -> Option<String> {
    let schema = &table.stream.schema;
    let added = schema.iter().filter(|field| storage.column(&field.name).is_none()).map(|field| {
        format!("ADD COLUMN IF NOT EXISTS {} {}", identifier(&field.name), stored_type(table, field, true))
    });
    let widened = storage.columns.iter().filter_map(|(name, ty)| {
        let (plain, nullable) = plain_type(ty);
        let wider = match schema.index_of(name).map(|index| &schema[index]) {
            _ if nullable => return None,
            Some(field) if field.nullable => stored_type(table, field, true),
            None if is_field_type(plain) && ![Table::TIME, Table::STORED_AT].contains(&name.as_str()) => {
                format!("Nullable({plain})")
            }
            _ => return None,
        };
        Some(format!("MODIFY COLUMN {} {wider}", identifier(name)))
    });
    alter(table, storage, &added.chain(widened).collect::<Vec<_>>())
}

fn is_field_type(plain: &str) -> bool {
    ["String", "Int64", "Float64", "Bool", "Decimal(38", "DateTime64(6"]
        .iter()
        .any(|ty| plain.starts_with(ty))
}

fn alter_ttl(table: &Table, storage: &Object) -> Option<String> {
    let mark = Mark::of_storage(table);
    if mark.keep == storage.mark.keep {
        return None;
    }
    let mut changes = vec![format!("MODIFY {}", mark.clause())];
    changes.extend(match definition::ttl(table) {
        Some(ttl) => Some(format!("MODIFY {ttl}")),
        None => storage.has_ttl.then(|| "REMOVE TTL".to_owned()),
    });
    alter(table, storage, &changes)
}

fn follow_columns(table: &Table, distributed: &Object, storage: &Object) -> Option<String> {
    let changes = storage.columns.iter().filter_map(|(name, ty)| match distributed.column(name) {
        None => Some(format!("ADD COLUMN IF NOT EXISTS {} {ty}", identifier(name))),
        Some(found) => (found != ty).then(|| format!("MODIFY COLUMN {} {ty}", identifier(name))),
    });
    alter(table, distributed, &changes.collect::<Vec<_>>())
}

/// A view keeps the types that its table had when it was made.
fn shows(table: &Table, view: &Object, storage: &Object) -> bool {
    let wanted =
        definition::shown_columns(table).into_iter().map(|(name, source)| (name, storage.column(source)));
    wanted.eq(view.columns.iter().map(|(name, ty)| (name.as_str(), Some(ty.as_str()))))
}
