//! What the server has under a store's names, and whether it is this job's to change.

use tidemark_clickhouse::{Connection, Error, Sql, Table, identifier};

use crate::metadata::{FORMAT, Layout, Metadata};
use crate::sql::CREATED_AT;
use crate::table_engine::Engine;

#[derive(Debug)]
pub struct Catalog {
    pub has_database: bool,
    /// The comment of each names this job.
    pub objects: Vec<Object>,
}

/// A table or a view.
#[derive(Debug)]
pub struct Object {
    pub name: String,
    pub metadata: Metadata,
    pub engine: Engine,
    /// Whether its owner gave it an index, a projection or a constraint.
    pub has_extras: bool,
    /// On a cluster, this tells only of the server that answered.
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
            let metadata = own_metadata(table, &name, &engine, &comment).map_err(Error::fatal)?;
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
                metadata,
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
    /// wrote, even if the table's metadata lists no columns.
    pub fn shown_type(&self, table: &Table, column: &str) -> Option<&str> {
        self.get(&table.name).filter(|_| column != CREATED_AT)?.column_type(column)
    }

    /// Whether a sink has written this column, as opposed to the table's owner having added it.
    pub fn was_written(&self, table: &Table, column: &str) -> bool {
        self.shown_type(table, column).is_some()
            || self.storage(table).is_some_and(|storage| storage.metadata.origins.contains_key(column))
    }

    /// The layout that is there, if it is not the one the table needs now.
    pub fn other_layout(&self, table: &Table) -> Option<&Layout> {
        let wanted = Layout::of(table);
        self.objects.iter().map(|object| &object.metadata.layout).find(|layout| **layout != wanted)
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

    /// Whether a field of the pipeline file could have a column of this type.
    pub fn has_field_type(&self) -> bool {
        let plain = self.plain_type();
        ["String", "Int64", "Float64", "Bool", "DateTime64(6, 'UTC')"].contains(&plain)
            || plain.starts_with("Decimal(38, ")
    }
}

fn own_metadata(table: &Table, name: &str, engine: &str, comment: &str) -> Result<Metadata, String> {
    let Table { database, job, .. } = table;
    let elsewhere = format!("give [{job}] another name, or set another `database` in [clickhouse]");
    let Some(metadata) = Metadata::read(comment).filter(|_| (engine == "View") == (name == table.name))
    else {
        let aside = format!("{}.{}", identifier(database), identifier(&format!("{name}_old")));
        return Err(format!(
            "{database}.{name} exists, and Tidemark did not make it, so it is left as it is. To go on, move it \
             aside (RENAME TABLE {} TO {aside}), {elsewhere}. docs/clickhouse.md shows how to carry old rows over",
            table.path(name)
        ));
    };
    if (&metadata.pipeline, &metadata.job) != (&table.pipeline, job) {
        return Err(format!(
            "{database}.{name} belongs to the job `{}` of the pipeline `{}`, and a table has one writer. \
             To go on, {elsewhere}",
            metadata.job, metadata.pipeline
        ));
    }
    if metadata.format > FORMAT {
        return Err(format!(
            "{database}.{name} has format {}, and this release of Tidemark knows only {FORMAT}; run a newer one",
            metadata.format
        ));
    }
    Ok(metadata)
}

/// A type without its wrappers, and whether it allows null.
pub fn plain_type(ty: &str) -> (&str, bool) {
    fn inside<'a>(ty: &'a str, wrapper: &str) -> Option<&'a str> {
        ty.strip_prefix(wrapper)?.strip_suffix(')')
    }
    let ty = inside(ty, "LowCardinality(").unwrap_or(ty);
    inside(ty, "Nullable(").map_or((ty, false), |plain| (plain, true))
}
