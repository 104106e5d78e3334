//! `[store]` and `[export]`: the jobs that write outside Kafka.

use std::path::PathBuf;

use tidemark_core::Span;

use super::Secret;

#[derive(Debug)]
pub struct Store {
    pub table: String,
    /// Rows older than this expire.
    pub keep: Option<Span>,
    /// Whether an insert is on the server's disk before it is acknowledged.
    pub sync: bool,
    /// For each column of the stream, what the file fills it from. A renamed column keeps its origin.
    pub origins: Vec<String>,
}

#[derive(Debug)]
pub enum Export {
    Console,
    Files(Files),
    /// Its `format` is always Parquet.
    Delta(Files),
    Postgres(Postgres),
    Webhook(Webhook),
    /// A sink in the user's own program.
    Custom,
}

#[derive(Clone, Debug)]
pub struct Files {
    pub location: Location,
    pub format: FileFormat,
    pub partition_by: Option<PartitionBy>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FileFormat {
    Parquet,
    JsonLines,
    Csv { escape_formulas: bool },
}

/// By the row's event time, in UTC.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PartitionBy {
    Date,
    Hour,
}

impl PartitionBy {
    /// The columns that readers make of the folders' names, outermost first.
    pub fn columns(self) -> &'static [&'static str] {
        match self {
            Self::Date => &["date"],
            Self::Hour => &["date", "hour"],
        }
    }
}

/// A folder of files.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Location {
    Local(PathBuf),
    S3(S3),
}

/// A setting that is `None` comes from the usual `AWS_*` variables.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct S3 {
    pub bucket: String,
    /// With no slash at either end.
    pub prefix: String,
    pub endpoint: Option<String>,
    pub region: Option<String>,
    /// The access key's id and its secret.
    pub keys: Option<(Secret, Secret)>,
    /// With no keys, ask the machine's metadata service for those of its role.
    pub instance_role: bool,
}

#[derive(Clone, Debug)]
pub struct Postgres {
    pub url: Secret,
    /// `table` or `schema.table`.
    pub table: String,
    pub ca_file: Option<PathBuf>,
}

impl Postgres {
    /// The column that holds a row's identity.
    pub const ID: &str = "_tidemark_id";
    /// Ends the name of the table of an aggregate's deleted rows.
    pub const TOMBSTONES: &str = "__deleted";
}

#[derive(Clone, Debug)]
pub struct Webhook {
    /// Secret, since a Slack address is all that it takes to post.
    pub url: Secret,
    pub format: WebhookFormat,
    pub headers: Vec<(String, Secret)>,
    pub timeout: Span,
    pub ca_file: Option<PathBuf>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum WebhookFormat {
    Json,
    Slack,
    Alertmanager,
}
