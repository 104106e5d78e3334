//! What a `[store]` job keeps: every version of its rows in one table, and a view of the newest.

use std::sync::Arc;

use tidemark_core::Span;
use tidemark_pipeline::{Job, JobKind, Pipeline, Stream};

use crate::identifier;

#[derive(Clone, Debug)]
pub struct Table {
    pub pipeline: String,
    pub job: String,
    pub database: String,
    /// The name in the pipeline file, which the view has.
    pub name: String,
    pub cluster: Option<String>,
    pub keep: Option<Span>,
    pub sync: bool,
    /// For each of the stream's columns, what the pipeline file fills it from. A renamed column is recognised by
    /// this.
    pub origins: Vec<String>,
    pub stream: Arc<Stream>,
}

impl Table {
    /// The row's identity.
    pub const ID: &str = "tidemark_id";
    /// The event time, for a stream that has it in no column.
    pub const TIME: &str = "tidemark_time";
    /// When this version of the row was written.
    pub const STORED_AT: &str = "tidemark_stored_at";

    /// `None` for any job but a store.
    pub fn of(pipeline: &Pipeline, job: &Job) -> Option<Self> {
        let JobKind::Store(store) = &job.kind else { return None };
        Some(Self {
            pipeline: pipeline.name.clone(),
            job: job.name.clone(),
            database: pipeline.clickhouse.database.clone(),
            name: store.table.clone(),
            cluster: pipeline.clickhouse.cluster.clone(),
            keep: store.keep,
            sync: store.sync,
            origins: store.origins.clone(),
            stream: Arc::clone(&job.inputs.first()?.stream),
        })
    }

    pub fn all(pipeline: &Pipeline) -> impl Iterator<Item = Self> {
        pipeline.jobs.iter().filter_map(|job| Self::of(pipeline, job))
    }

    /// The table that takes inserts and that the view reads.
    pub fn rows_name(&self) -> String {
        format!("{}__rows", self.name)
    }

    /// On a cluster, each server's share of the rows.
    pub fn shard_name(&self) -> String {
        format!("{}__shard", self.name)
    }

    /// The name of the view, the rows table or the shard table, quoted and with its database.
    pub fn path(&self, name: &str) -> String {
        format!("{}.{}", identifier(&self.database), identifier(name))
    }

    /// The column of the event time, which leads the sorting key. It is the stream's own time column if there is
    /// one, so that filters on that column skip data.
    pub fn time_column(&self) -> &str {
        self.stream.time.map_or(Self::TIME, |index| &self.stream.schema[index].name)
    }

    pub fn is_running_total(&self) -> bool {
        self.stream.versions.is_some() && self.stream.time.is_none()
    }

    /// A query on each row's newest version, unless that one is a deletion. `conditions` see only those.
    pub fn select_newest(&self, columns: &str, conditions: &[String]) -> String {
        let deleted = self.stream.versions.map(|versions| &self.stream.schema[versions.is_deleted].name);
        let kept = deleted.map(|name| format!("NOT {}", identifier(name)));
        let all: Vec<_> = kept.iter().chain(conditions).map(String::as_str).collect();
        let filter = if all.is_empty() { String::new() } else { format!(" WHERE {}", all.join(" AND ")) };
        format!("SELECT {columns} FROM {} FINAL{filter}", self.path(&self.rows_name()))
    }
}
