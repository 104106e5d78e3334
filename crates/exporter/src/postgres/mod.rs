//! Upserts into a PostgreSQL table by each row's identity, so a row that comes again replaces itself.

mod server;
mod sql;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use postgres::types::Type;
use postgres::{Client, Error, Transaction};
use tidemark_core::{Batch, write_json_object};
use tidemark_pipeline::{Postgres, Stream};
use tidemark_runtime::{Delivery, Sink, SinkError};

use self::server::Server;
use self::sql::Statements;

const ROWS_PER_STATEMENT: usize = 5000;
/// How often the table is checked again, and old tombstones are removed.
const REVISIT: Duration = Duration::from_secs(3600);

pub struct PostgresSink {
    server: Server,
    stream: Arc<Stream>,
    sql: Statements,
    /// The comment on a table that this job may write.
    mark: String,
    session: Option<(Client, Instant)>,
}

impl PostgresSink {
    /// `owner` is `<pipeline>.<job>`.
    pub fn new(settings: &Postgres, stream: &Arc<Stream>, owner: String) -> anyhow::Result<Self> {
        Ok(Self {
            server: Server::new(settings)?,
            stream: Arc::clone(stream),
            sql: Statements::new(&settings.table, stream),
            mark: format!("tidemark: {owner}"),
            session: None,
        })
    }

    /// Creates the table or adds columns to it. Gives the reason if the table is not ours to change.
    fn prepare(&self, client: &mut Client) -> Result<Option<String>, Error> {
        let (table, mut change) = (&self.sql.table, client.transaction()?);
        // Copies that start together would otherwise both create it.
        change.execute("SELECT pg_advisory_xact_lock(hashtext($1))", &[table])?;
        let found = change.query_one(
            "SELECT to_regclass($1) IS NOT NULL, coalesce(obj_description(to_regclass($1), 'pg_class'), '')",
            &[table],
        )?;
        let refusal = match (found.get(0), found.get::<_, &str>(1)) {
            (false, _) => change.batch_execute(&self.sql.create(&self.mark)).map(|()| None)?,
            (true, mark) if mark == self.mark => self.add_columns(&mut change)?,
            (true, mark) => Some(match mark.strip_prefix("tidemark: ") {
                Some(owner) => format!("belongs to {owner} (to hand it over: {})", self.sql.mark(&self.mark)),
                None => "was not made by Tidemark".into(),
            }),
        };
        if refusal.is_none() {
            self.sql.tidy_tombstones().map(|sql| change.batch_execute(&sql)).transpose()?;
            change.commit()?;
        }
        Ok(refusal)
    }

    fn add_columns(&self, change: &mut Transaction<'_>) -> Result<Option<String>, Error> {
        let existing = change.query(
            "SELECT attname::text, format_type(atttypid, NULL) FROM pg_attribute
             WHERE attrelid = to_regclass($1) AND NOT attisdropped",
            &[&self.sql.table],
        )?;
        for (name, ty) in &self.sql.columns {
            match existing.iter().find(|row| row.get::<_, &str>(0) == name).map(|row| row.get::<_, &str>(1)) {
                None => change.batch_execute(&format!(
                    "ALTER TABLE {} ADD {} {ty}",
                    self.sql.table,
                    sql::quote(name)
                ))?,
                Some(old) if old == *ty => {}
                Some(old) => {
                    return Ok(Some(format!(
                        "does not fit: `{name}` is of type {old} there, and {ty} in the stream"
                    )));
                }
            }
        }
        Ok(None)
    }

    fn connect(&self) -> Result<(Client, Instant), SinkError> {
        let failure = |error| self.server.failure(&error);
        let mut client = self.server.connect().map_err(failure)?;
        match self.prepare(&mut client).map_err(failure)? {
            None => Ok((client, Instant::now())),
            Some(why) => Err(SinkError::Fatal(format!(
                "the table {} in {} {why}; rename it, or give this export another `table`",
                self.sql.table, self.server.name
            ))),
        }
    }

    /// Finds the rows that the server will never take by halving, and sends the others.
    fn upsert(
        &self,
        client: &mut Client,
        batch: &Batch,
        rows: &[usize],
    ) -> Result<Vec<(usize, String)>, Error> {
        let json = self.json(batch, rows);
        let Err(error) = client.query_typed(&self.sql.upsert, &[(&json, Type::TEXT)]) else {
            return Ok(Vec::new());
        };
        match (server::fault_in_rows(&error), rows) {
            (None, _) => Err(error),
            (Some(reason), [row]) => Ok(vec![(*row, format!("PostgreSQL refuses this row: {reason}"))]),
            (Some(_), _) => {
                let (first, second) = rows.split_at(rows.len() / 2);
                Ok([self.upsert(client, batch, first)?, self.upsert(client, batch, second)?].concat())
            }
        }
    }

    fn json(&self, batch: &Batch, rows: &[usize]) -> String {
        let mut out = Vec::new();
        for row in rows {
            out.push(if out.is_empty() { b'[' } else { b',' });
            write_json_object(&self.stream.schema, &batch.row(*row), &mut out);
            out.pop();
            out.extend(format!(",\"{}\":\"{}\"}}", Postgres::ID, batch.ids[*row]).bytes());
        }
        String::from_utf8_lossy(&out).into_owned() + "]"
    }
}

impl Sink for PostgresSink {
    fn open(&mut self) -> Result<(), SinkError> {
        self.session = Some(self.connect()?);
        Ok(())
    }

    fn write(&mut self, delivery: &Delivery<'_>) -> Result<Vec<(usize, String)>, SinkError> {
        let session = self.session.take().filter(|(_, since)| since.elapsed() < REVISIT);
        let (mut client, since) = session.map_or_else(|| self.connect(), Ok)?;
        // A statement may touch a row only once, so the last of each id stands for all. Their order avoids deadlocks.
        let newest: BTreeMap<_, _> = delivery.rows.ids.iter().zip(0..).collect();
        let mut refused = Vec::new();
        for rows in Vec::from_iter(newest.into_values()).chunks(ROWS_PER_STATEMENT) {
            refused.extend(
                self.upsert(&mut client, delivery.rows, rows).map_err(|error| self.server.failure(&error))?,
            );
        }
        self.session = Some((client, since));
        Ok(refused)
    }
}
