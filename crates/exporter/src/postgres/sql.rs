//! The statements for one table. Names are always quoted, and values travel as one JSON parameter.

use tidemark_core::{DataType, Field};
use tidemark_pipeline::{Postgres, Stream};

/// How long a deletion is remembered. A frozen copy that wakes later than this could bring a deleted row back.
const TOMBSTONE_DAYS: u32 = 7;

pub fn quote(name: &str) -> String {
    format!("\"{}\"", name.replace('"', "\"\""))
}

/// As an escape string, so that it means the same whatever `standard_conforming_strings` is.
fn literal(text: &str) -> String {
    format!("E'{}'", text.replace('\\', "\\\\").replace('\'', "''"))
}

/// As `format_type` spells it.
pub fn type_name(ty: DataType) -> &'static str {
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
    /// As the server's errors give it: with no quotes and no schema.
    pub name: String,
    /// The table of the versions at which an aggregate's rows were deleted, so that an older update cannot undo a
    /// deletion.
    tombstones: Option<String>,
    /// The stream's fields without `is_deleted`.
    pub fields: Vec<Field>,
    /// The names and types of all the members of a row that is sent.
    sent: String,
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
        let sent =
            stream.schema.iter().map(|field| format!("{} {}", quote(&field.name), type_name(field.ty)));
        Self {
            table: qualified(""),
            name: table.split_once('.').map_or(table, |(_, name)| name).to_owned(),
            tombstones: stream.versions.map(|_| qualified(Postgres::TOMBSTONES)),
            fields: stored.map(|(_, field)| field.clone()).collect(),
            sent: Vec::from_iter(sent).join(", "),
        }
    }

    fn list(&self, spell: impl Fn(String, &str) -> String) -> String {
        Vec::from_iter(self.fields.iter().map(|field| spell(quote(&field.name), type_name(field.ty))))
            .join(", ")
    }

    /// Every column may be null, so that the stream can gain and lose columns later.
    pub fn create(&self, owner_comment: &str) -> String {
        let (table, id, columns) = (&self.table, Postgres::ID, self.list(|name, ty| format!("{name} {ty}")));
        format!(
            "CREATE TABLE {table} ({columns}, {id} uuid PRIMARY KEY); {}",
            self.set_comment(owner_comment)
        )
    }

    pub fn set_comment(&self, owner_comment: &str) -> String {
        format!("COMMENT ON TABLE {} IS '{}'", self.table, owner_comment.replace('\'', "''"))
    }

    pub fn tidy_tombstones(&self) -> Option<String> {
        let (tombstones, id) = (self.tombstones.as_ref()?, Postgres::ID);
        Some(format!(
            "CREATE TABLE IF NOT EXISTS {tombstones} ({id} uuid PRIMARY KEY, version bigint NOT NULL,
                 deleted_at timestamptz NOT NULL DEFAULT now());
             DELETE FROM {tombstones} WHERE deleted_at < now() - interval '{TOMBSTONE_DAYS} days'"
        ))
    }

    /// A query for a text that changes with all that is checked of the table: its identity, logging and columns.
    pub fn signature(&self) -> String {
        format!(
            "SELECT md5(concat(t.oid, t.relpersistence,
                 (SELECT string_agg(concat_ws(' ', attname, atttypid, atttypmod), ',' ORDER BY attnum)
                  FROM pg_attribute WHERE attrelid = t.oid AND attnum > 0)))
             FROM pg_class AS t WHERE t.oid = to_regclass({})",
            literal(&self.table)
        )
    }

    /// The upsert. It is one statement, so that no transaction is ever left open by a copy that freezes.
    ///
    /// It takes the rows and the table's signature, and answers whether that still holds. If not, it writes nothing.
    /// `former` are columns that the stream has lost: in a row that is updated, their values would be out of date.
    pub fn upsert(&self, former: &[&str]) -> String {
        let (table, id, sent, signature) = (&self.table, Postgres::ID, &self.sent, self.signature());
        let rows = format!(
            "WITH checked AS (SELECT coalesce(({signature}) = $2, false) AS is_unchanged),
             incoming AS (SELECT * FROM json_to_recordset($1::text::json) AS r({id} uuid, {sent})
                 WHERE (SELECT is_unchanged FROM checked))"
        );
        // `synchronous_commit` is turned on in each transaction, so that it also holds behind a pool and after the
        // server's settings are reloaded.
        let answer = "SELECT is_unchanged, CASE current_setting('synchronous_commit')
            WHEN 'off' THEN set_config('synchronous_commit', 'on', true) END FROM checked";
        let names = self.list(|name, _| name);
        let insert =
            format!("INSERT INTO {table} AS stored ({id}, {names}) SELECT {id}, {names} FROM incoming");
        let replace = format!(
            "ON CONFLICT ({id}) DO UPDATE SET {}",
            self.list(|name, _| format!("{name} = excluded.{name}"))
        );
        let Some(tombstones) = &self.tombstones else {
            return format!("{rows}, written AS ({insert} {replace}) {answer}");
        };
        let clear = |name: String| {
            format!(", {name} = CASE WHEN stored.version = excluded.version THEN stored.{name} END")
        };
        let cleared: String = former.iter().map(|name| clear(quote(name))).collect();
        // The parts of a statement run in no set order. Counting the deleted rows has them go before any insert.
        format!(
            "{rows},
             removed AS (DELETE FROM {table} AS stored USING incoming
                 WHERE incoming.is_deleted AND stored.{id} = incoming.{id} AND stored.version <= incoming.version
                 RETURNING 1),
             noted AS (INSERT INTO {tombstones} AS gone ({id}, version) SELECT {id}, version FROM incoming WHERE is_deleted
                 ON CONFLICT ({id}) DO UPDATE SET version = greatest(gone.version, excluded.version), deleted_at = now()),
             written AS ({insert} WHERE (SELECT count(*) FROM removed) >= 0 AND NOT is_deleted AND NOT EXISTS
                 (SELECT FROM {tombstones} AS gone WHERE gone.{id} = incoming.{id} AND gone.version >= incoming.version)
                 {replace}{cleared} WHERE stored.version <= excluded.version)
             {answer}"
        )
    }
}
