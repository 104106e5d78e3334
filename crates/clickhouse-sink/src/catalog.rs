//! What the server has under a store's names, and whether it is this job's to change.

use tidemark_clickhouse::{Connection, Error, Sql, Table, identifier};

use crate::mark::{FORMAT, Layout, Mark};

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
    pub has_ttl: bool,
    /// Names and types, in order.
    pub columns: Vec<(String, String)>,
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
            "SELECT name, engine, engine_full, comment FROM system.tables \
             WHERE database = {database} AND name IN ({names}) ORDER BY name"
        ));
        let tables: Vec<[String; 4]> = connection.select(&tables).await?;
        if tables.is_empty() {
            let databases = query(format!("SELECT name FROM system.databases WHERE name = {database}"));
            let has_database = !connection.select::<[String; 1]>(&databases).await?.is_empty();
            return Ok(Self { has_database, objects: Vec::new() });
        }
        let columns = query(format!(
            "SELECT table, name, type FROM system.columns \
             WHERE database = {database} AND table IN ({names}) ORDER BY position"
        ));
        let columns: Vec<[String; 3]> = connection.select(&columns).await?;

        let objects = tables.into_iter().map(|[name, engine, definition, comment]| {
            let mark = own_mark(table, &name, &engine, &comment).map_err(Error::fatal)?;
            let columns = columns.iter().filter(|[owner, ..]| *owner == name);
            let columns: Vec<_> = columns.map(|[_, name, ty]| (name.clone(), ty.clone())).collect();
            if columns.is_empty() {
                return Err(Error::transient(format!("{}.{name} is being replaced", table.database)));
            }
            Ok(Object { name, mark, has_ttl: definition.contains(" TTL "), columns })
        });
        Ok(Self { has_database: true, objects: objects.collect::<Result<_, _>>()? })
    }

    pub fn get(&self, name: &str) -> Option<&Object> {
        self.objects.iter().find(|object| object.name == name)
    }

    /// The layout that is there, if it is not the one the table needs now.
    pub fn other_layout(&self, table: &Table) -> Option<&Layout> {
        let wanted = Layout::of(table);
        self.objects.iter().map(|object| &object.mark.layout).find(|layout| **layout != wanted)
    }
}

impl Object {
    pub fn column(&self, name: &str) -> Option<&str> {
        self.columns.iter().find(|(column, _)| column == name).map(|(_, ty)| ty.as_str())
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
