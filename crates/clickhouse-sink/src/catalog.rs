//! What the server has under a store's names, and whether it is this job's to change.

use tidemark_clickhouse::{Connection, Error, Sql, Table, identifier};

use crate::engine::Engine;
use crate::mark::{FORMAT, Layout, Mark};
use crate::sql::CREATED_AT;

#[derive(Debug)]
pub struct Catalog {
    pub has_database: bool,
    /// All of them carry this job's mark.
    pub objects: Vec<Object>,
}

/// A table or a view.
#[derive(Debug)]
pub struct Object {
    pub name: String,
    pub mark: Mark,
    pub engine: Engine,
    /// Whether its owner gave it an index, a projection or a constraint.
    pub has_extras: bool,
    /// On a cluster this is of one server only.
    pub has_rows: bool,
    /// In order.
    pub columns: Vec<Column>,
}

#[derive(Debug)]
pub struct Column {
    pub name: String,
    pub ty: String,
    /// `DEFAULT`, `MATERIALIZED`, `ALIAS`, `EPHEMERAL`, or empty as in each column that Tidemark makes.
    pub default_kind: String,
}

impl Catalog {
    /// Fails if any of the names is taken by something that is not this job's.
    pub async fn read(connection: &Connection, table: &Table) -> Result<Self, Error> {
        let mut sql = Sql::default();
        let database = sql.bind(&table.database, "String");
        let names =
            [&table.name, &table.rows_name(), &table.shard_name()].map(|name| sql.bind(name, "String"));
        let names = names.join(", ");
        let query = |text: String| sql.clone().with_text(text);

        let tables = query(format!(
            "SELECT name, engine, engine_full, comment, create_table_query, toString(ifNull(total_rows, 0)) \
             FROM system.tables \
             WHERE database = {database} AND name IN ({names}) ORDER BY name"
        ));
        let tables: Vec<[String; 6]> = connection.select(&tables).await?;
        if tables.is_empty() {
            let databases = query(format!("SELECT name FROM system.databases WHERE name = {database}"));
            let has_database = !connection.select::<[String; 1]>(&databases).await?.is_empty();
            return Ok(Self { has_database, objects: Vec::new() });
        }
        let columns = query(format!(
            "SELECT table, name, type, default_kind FROM system.columns \
             WHERE database = {database} AND table IN ({names}) ORDER BY position"
        ));
        let columns: Vec<[String; 4]> = connection.select(&columns).await?;

        let objects = tables.into_iter().map(|[name, engine, definition, comment, statement, rows]| {
            let mark = own_mark(table, &name, &engine, &comment).map_err(Error::fatal)?;
            let columns = columns.iter().filter(|[owner, ..]| *owner == name);
            let columns: Vec<_> = columns
                .cloned()
                .map(|[_, name, ty, default_kind]| Column { name, ty, default_kind })
                .collect();
            if columns.is_empty() {
                return Err(Error::transient(format!("{}.{name} is being replaced", table.database)));
            }
            let has_extras =
                [", INDEX ", ", PROJECTION ", ", CONSTRAINT "].iter().any(|words| statement.contains(words));
            Ok(Object {
                name,
                mark,
                engine: Engine::parse(&definition),
                has_extras,
                has_rows: rows != "0",
                columns,
            })
        });
        Ok(Self { has_database: true, objects: objects.collect::<Result<_, _>>()? })
    }

    pub fn get(&self, name: &str) -> Option<&Object> {
        self.objects.iter().find(|object| object.name == name)
    }

    /// The table that holds the data, whichever layout it has.
    pub fn storage(&self, table: &Table) -> Option<&Object> {
        self.get(&table.shard_name()).or_else(|| self.get(&table.rows_name()))
    }

    /// The type with which the view shows a column. The view is changed last, so it tells what the last sink
    /// wrote, also on a table whose mark lists no columns.
    pub fn shown_type(&self, table: &Table, column: &str) -> Option<&str> {
        self.get(&table.name).filter(|_| column != CREATED_AT)?.column_type(column)
    }

    /// Whether a sink has written this column, as opposed to the table's owner having added it.
    pub fn was_written(&self, table: &Table, column: &str) -> bool {
        self.shown_type(table, column).is_some()
            || self.storage(table).is_some_and(|storage| storage.mark.origins.contains_key(column))
    }

    /// The layout that is there, if it is not the one the table needs now.
    pub fn other_layout(&self, table: &Table) -> Option<&Layout> {
        let wanted = Layout::of(table);
        self.objects.iter().map(|object| &object.mark.layout).find(|layout| **layout != wanted)
    }
}

impl Object {
    pub fn column(&self, name: &str) -> Option<&Column> {
        self.columns.iter().find(|column| column.name == name)
    }

    pub fn column_type(&self, name: &str) -> Option<&str> {
        self.column(name).map(|column| column.ty.as_str())
    }
}

impl Column {
    pub fn plain_type(&self) -> &str {
        plain_type(&self.ty).0
    }

    pub fn is_nullable(&self) -> bool {
        plain_type(&self.ty).1
    }

    /// Whether some type of the pipeline file gives this one.
    pub fn has_field_type(&self) -> bool {
        let plain = self.plain_type();
        ["String", "Int64", "Float64", "Bool", "DateTime64(6, 'UTC')"].contains(&plain)
            || plain.starts_with("Decimal(38, ")
    }
}

fn own_mark(table: &Table, name: &str, engine: &str, comment: &str) -> Result<Mark, String> {
    let Table { database, job, .. } = table;
    let elsewhere = format!("give [{job}] another name, or set another `database` in [clickhouse]");
    let Some(mark) = Mark::read(comment).filter(|_| (engine == "View") == (name == table.name)) else {
        let aside = format!("{}.{}", identifier(database), identifier(&format!("{name}_old")));
        return Err(format!(
            "{database}.{name} exists, and Tidemark did not make it, so it is left as it is. To go on, move it \
             aside (RENAME TABLE {} TO {aside}), {elsewhere}. docs/clickhouse.md shows how to carry old rows over",
            table.path(name)
        ));
    };
    if (&mark.pipeline, &mark.job) != (&table.pipeline, job) {
        return Err(format!(
            "{database}.{name} belongs to the job `{}` of the pipeline `{}`, and a table has one writer. \
             To go on, {elsewhere}",
            mark.job, mark.pipeline
        ));
    }
    if mark.format > FORMAT {
        return Err(format!(
            "{database}.{name} has format {}, and this release of Tidemark knows only {FORMAT}; run a newer one",
            mark.format
        ));
    }
    Ok(mark)
}

/// A type without its wrappers, and whether it allows null.
pub fn plain_type(ty: &str) -> (&str, bool) {
    fn inside<'a>(ty: &'a str, wrapper: &str) -> Option<&'a str> {
        ty.strip_prefix(wrapper)?.strip_suffix(')')
    }
    let ty = inside(ty, "LowCardinality(").unwrap_or(ty);
    inside(ty, "Nullable(").map_or((ty, false), |plain| (plain, true))
}
