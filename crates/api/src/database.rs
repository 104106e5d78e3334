//! Runs queries: once for all who ask at the same moment, through the cache, and only a few at a time.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use tidemark_clickhouse::{Connection, Sql, Table};
use tidemark_core::{DataType, Value};
use tidemark_pipeline::ClickHouse;
use tokio::sync::{Semaphore, watch};

use crate::cache::Cache;
use crate::failure::Failure;
use crate::metrics::{AnsweredBy, Metrics};
use crate::params::read_value;

const QUERY_SECONDS: u64 = 30;
const MAX_RUNNING: usize = 8;
/// Different queries that are running or waiting to. Any more are turned away.
const MAX_PENDING: usize = 256;

/// Each value as ClickHouse spells it, so that no digit is lost on the way.
pub type Texts = Vec<Vec<Option<String>>>;
type Outcome = Result<Arc<Texts>, Failure>;

/// A query on the newest versions of a table's rows. It has no aliases, which could hide a user's column.
#[derive(Default)]
pub struct Select {
    pub sql: Sql,
    columns: Vec<String>,
    types: Vec<DataType>,
}

impl Select {
    pub fn column(&mut self, expression: &str, ty: DataType) {
        self.columns.push(format!("toString({expression})"));
        self.types.push(ty);
    }

    pub fn from(mut self, table: &Table, conditions: &[String], rest: &str) -> Self {
        self.sql.text = format!("{} {rest}", table.select_newest(&self.columns.join(", "), conditions));
        self
    }
}

#[derive(Clone)]
pub struct Database(Arc<Shared>);

struct Shared {
    connection: Connection,
    cache: Option<Cache>,
    metrics: Metrics,
    pending: Mutex<HashMap<Sql, watch::Receiver<Option<Outcome>>>>,
    running: Semaphore,
}

impl Database {
    pub fn new(settings: &ClickHouse, cache: Option<Cache>, metrics: Metrics) -> anyhow::Result<Self> {
        let connection = Connection::new(settings)?
            .with_timeout(Duration::from_secs(QUERY_SECONDS + 5))
            .with_setting("max_execution_time", QUERY_SECONDS)
            // All versions of a row are in one partition.
            .with_setting("do_not_merge_across_partitions_select_final", 1);
        let (pending, running) = (Mutex::default(), Semaphore::new(MAX_RUNNING));
        Ok(Self(Arc::new(Shared { connection, cache, metrics, pending, running })))
    }

    /// Goes past the cache, since it is asked to learn about the server.
    pub async fn ping(&self) -> Result<(), tidemark_clickhouse::Error> {
        self.0.connection.execute(&"SELECT 1".to_owned().into()).await
    }

    pub async fn rows(&self, select: Select) -> Result<Vec<Vec<Value<'static>>>, Failure> {
        let mut flight = self.join(select.sql)?;
        let outcome = flight.wait_for(Option::is_some).await.ok().and_then(|outcome| outcome.clone());
        let texts = outcome.unwrap_or_else(|| Err(Failure::unavailable("the service is stopping")))?;
        let value = |row: &[Option<String>], index: usize, ty| read_value(row.get(index)?.as_ref()?, ty);
        let typed = |row: &Vec<_>| {
            select
                .types
                .iter()
                .enumerate()
                .map(|(index, &ty)| value(row, index, ty).unwrap_or(Value::Null))
                .collect()
        };
        Ok(texts.iter().map(typed).collect())
    }

    /// The query runs in a task of its own, so the others still get their answer if the first asker hangs up.
    fn join(&self, sql: Sql) -> Result<watch::Receiver<Option<Outcome>>, Failure> {
        let mut pending = self.0.pending.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some(flight) = pending.get(&sql) {
            self.0.metrics.answered(AnsweredBy::Shared);
            return Ok(flight.clone());
        }
        if pending.len() >= MAX_PENDING {
            return Err(Failure::unavailable(format!(
                "{MAX_PENDING} queries are waiting already; try again"
            )));
        }
        let (sender, flight) = watch::channel(None);
        pending.insert(sql.clone(), flight.clone());
        let shared = Arc::clone(&self.0);
        tokio::spawn(async move {
            let outcome = shared.fetch(&sql).await.map(Arc::new);
            shared.pending.lock().unwrap_or_else(PoisonError::into_inner).remove(&sql);
            sender.send_replace(Some(outcome));
        });
        Ok(flight)
    }
}

impl Shared {
    async fn fetch(&self, sql: &Sql) -> Result<Texts, Failure> {
        if let Some(cache) = &self.cache
            && let Some(texts) = cache.get(sql).await
        {
            self.metrics.answered(AnsweredBy::Redis);
            return Ok(texts);
        }
        self.metrics.answered(AnsweredBy::ClickHouse);
        let texts = {
            let _turn = self.running.acquire().await;
            self.connection.select(sql).await?
        };
        if let Some(cache) = &self.cache {
            cache.put(sql, &texts).await;
        }
        Ok(texts)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn equal_queries_share_a_flight_and_too_many_others_are_turned_away() {
        // Nothing here awaits, so no query leaves this thread.
        let settings = crate::tests::pipeline("name = 'p'\nclickhouse.url = 'http://127.0.0.1:1'").clickhouse;
        let database =
            Database::new(&settings, None, Metrics::register(&Default::default()).unwrap()).unwrap();
        let join = |number: usize| database.join(format!("SELECT {number}").into());
        let flights: Vec<_> = (0..MAX_PENDING).map(|number| join(number).unwrap()).collect();
        assert!(join(7).unwrap().same_channel(&flights[7]));
        assert!(join(MAX_PENDING).unwrap_err().message.starts_with("256 queries are waiting"));
    }
}
