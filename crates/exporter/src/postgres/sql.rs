//! The statements for one table. Names are always quoted, and values travel as one JSON parameter.

use tidemark_core::DataType;
use tidemark_pipeline::{Postgres, Stream};

/// A frozen copy that wakes later than this could bring a deleted row back.
const TOMBSTONE_DAYS: u32 = 7;

pub fn quote(name: &str) -> String {
    format!("\"{}\"", name.replace('"', "\"\""))
}

/// As `format_type` spells it.
fn type_name(ty: DataType) -> &'static str {
    match ty {
        DataType::String => "text",
        DataType::Int => "bigint",
        DataType::Float => "double precision",
        DataType::Bool => "boolean",
        DataType::Decimal(_) => "numeric",
        DataType::Timestamp => "timestamp with time zone",
        DataType::Json => "jsonb",
    }
}

pub struct Statements {
    /// Quoted, with its schema if the file names one.
    pub table: String,
    /// The versions at which an aggregate's rows were deleted, so that an older update cannot undo that.
    tombstones: Option<String>,
    /// The stream's, but for `is_deleted`.
    pub columns: Vec<(String, &'static str)>,
    pub upsert: String,
}

impl Statements {
    pub fn new(table: &str, stream: &Stream) -> Self {
        let qualified = |suffix: &str| match table.split_once('.') {
            Some((schema, name)) => format!("{}.{}", quote(schema), quote(&format!("{name}{suffix}"))),
            None => quote(&format!("{table}{suffix}")),
        };
        let stored = stream
            .schema
            .iter()
            .enumerate()
            .filter(|(at, _)| stream.versions.is_none_or(|it| it.is_deleted != *at));
        let mut this = Self {
            table: qualified(""),
            tombstones: stream.versions.map(|_| qualified(Postgres::TOMBSTONES)),
            columns: stored.map(|(_, field)| (field.name.clone(), type_name(field.ty))).collect(),
            upsert: String::new(),
        };
        this.upsert = this.upsert(stream);
        this
    }

    fn list(&self, spell: impl Fn(String, &str) -> String) -> String {
        Vec::from_iter(self.columns.iter().map(|(name, ty)| spell(quote(name), ty))).join(", ")
    }

    /// Every column may be null, so that the stream can gain and lose columns later.
    pub fn create(&self, mark: &str) -> String {
        let (table, id, columns) = (&self.table, Postgres::ID, self.list(|name, ty| format!("{name} {ty}")));
        format!("CREATE TABLE {table} ({columns}, {id} uuid PRIMARY KEY); {}", self.mark(mark))
    }

    pub fn mark(&self, mark: &str) -> String {
        format!("COMMENT ON TABLE {} IS '{}'", self.table, mark.replace('\'', "''"))
    }

    pub fn tidy_tombstones(&self) -> Option<String> {
        let (tombstones, id) = (self.tombstones.as_ref()?, Postgres::ID);
        Some(format!(
            "CREATE TABLE IF NOT EXISTS {tombstones} ({id} uuid PRIMARY KEY, version bigint NOT NULL,
                 deleted_at timestamptz NOT NULL DEFAULT now());
             DELETE FROM {tombstones} WHERE deleted_at < now() - interval '{TOMBSTONE_DAYS} days'"
        ))
    }

    /// One statement, so that no transaction is ever left open by a copy that freezes.
    fn upsert(&self, stream: &Stream) -> String {
        let (table, id) = (&self.table, Postgres::ID);
        let typed =
            stream.schema.iter().map(|field| format!("{} {}", quote(&field.name), type_name(field.ty)));
        let typed = Vec::from_iter(typed).join(", ");
        let rows = format!(
            "WITH incoming AS (SELECT * FROM json_to_recordset($1::text::json) AS r({id} uuid, {typed}))"
        );
        let names = self.list(|name, _| name);
        let insert =
            format!("INSERT INTO {table} AS stored ({id}, {names}) SELECT {id}, {names} FROM incoming");
        let replace = format!(
            "ON CONFLICT ({id}) DO UPDATE SET {}",
            self.list(|name, _| format!("{name} = excluded.{name}"))
        );
        let Some(tombstones) = &self.tombstones else { return format!("{rows} {insert} {replace}") };
        format!(
            "{rows},
             removed AS (DELETE FROM {table} AS stored USING incoming
                 WHERE incoming.is_deleted AND stored.{id} = incoming.{id} AND stored.version <= incoming.version),
             noted AS (INSERT INTO {tombstones} AS gone ({id}, version) SELECT {id}, version FROM incoming WHERE is_deleted
                 ON CONFLICT ({id}) DO UPDATE SET version = greatest(gone.version, excluded.version), deleted_at = now())
             {insert} WHERE NOT is_deleted AND NOT EXISTS
                 (SELECT FROM {tombstones} AS gone WHERE gone.{id} = incoming.{id} AND gone.version >= incoming.version)
             {replace} WHERE stored.version <= excluded.version"
        )
    }
}
