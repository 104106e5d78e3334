//! The JSON in the comment of a table or view, which says which job made it, and how.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use tidemark_clickhouse::{Table, literal};
use tidemark_core::RowId;

/// Rises when a release stores rows in a way that earlier ones must not touch.
pub const FORMAT: u32 = 1;

#[derive(Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Metadata {
    #[serde(rename = "tidemark_format")]
    pub format: u32,
    pub pipeline: String,
    pub job: String,
    #[serde(flatten)]
    pub layout: Layout,
    /// Only on the table that has the TTL.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub keep: Option<String>,
    /// The [`origin`] of each column that a sink has written. Only on the table that holds the data.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub origins: BTreeMap<String, String>,
}

/// The properties of a table that no `ALTER` can change.
#[derive(Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Layout {
    pub time: String,
    pub versioned: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub cluster: Option<String>,
}

impl Layout {
    pub fn of(table: &Table) -> Self {
        Self {
            time: table.time_column().to_owned(),
            versioned: table.stream.versions.is_some(),
            cluster: table.cluster.clone(),
        }
    }

    pub fn describe(&self) -> String {
        let rows = if self.versioned { "an aggregate's rows" } else { "events" };
        let place = self.cluster.as_ref().map_or("one server".to_owned(), |name| format!("cluster `{name}`"));
        format!("{rows} by `{}` on {place}", self.time)
    }
}

impl Metadata {
    pub fn of(table: &Table) -> Self {
        let (pipeline, job) = (table.pipeline.clone(), table.job.clone());
        Self {
            format: FORMAT,
            pipeline,
            job,
            layout: Layout::of(table),
            keep: None,
            origins: BTreeMap::new(),
        }
    }

    pub fn of_storage(table: &Table) -> Self {
        Self { keep: table.keep.map(|keep| keep.to_string()), ..Self::of(table) }
    }

    pub fn read(comment: &str) -> Option<Self> {
        serde_json::from_str(comment).ok()
    }

    pub fn clause(&self) -> String {
        format!("COMMENT {}", literal(&serde_json::to_string(self).expect("metadata is plain data")))
    }
}

/// What the file fills a column from. It is a hash, since an expression may hold a secret.
pub fn origin(table: &Table, column: &str) -> Option<String> {
    let text = &table.origins[table.stream.schema.index_of(column)?];
    Some(format!("{:012x}", RowId::of_bytes(text.as_bytes()).0 >> 80))
}
