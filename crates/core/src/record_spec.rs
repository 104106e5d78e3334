//! How a stream's records are encoded, and how each becomes rows.

use regex::Regex;

use crate::expr::Expr;
use crate::path::Path;

/// The default is one flat or nested JSON object for each row.
#[derive(Clone, Debug, Default)]
pub struct RecordSpec {
    /// Of the records that name no schema of a registry.
    pub format: RecordFormat,
    /// The `schema` file.
    pub schema: Option<SchemaText>,
    /// The message in a Protobuf `schema`. Without one it is the first.
    pub message: Option<String>,
    pub pattern: Option<TextPattern>,
    pub envelope: Option<Envelope>,
    /// The array whose elements make rows. It ends in `[*]`.
    pub each: Option<Path>,
    /// Whether a record with no value is filtered, and not a dead letter.
    pub filters_tombstones: bool,
    /// The fields that are not in the record's value, by name.
    pub outside: Vec<(String, FieldSource)>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum RecordFormat {
    #[default]
    Json,
    Avro,
    Protobuf,
    Text,
}

#[derive(Clone, Debug)]
pub enum TextPattern {
    /// The access log of Apache and nginx.
    Combined,
    /// Its named groups are the keys.
    Groups(Regex),
}

impl TextPattern {
    pub const COMBINED_KEYS: [&str; 10] =
        ["ip", "user", "time", "method", "url", "protocol", "status", "bytes", "referer", "user_agent"];

    pub fn keys(&self) -> Vec<&str> {
        match self {
            Self::Combined => Self::COMBINED_KEYS.into(),
            Self::Groups(pattern) => pattern.capture_names().flatten().collect(),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Envelope {
    /// Kafka Connect's `{schema, payload}`.
    Connect,
    /// A change event of Debezium, with or without Connect's wrapper.
    Debezium,
}

impl Envelope {
    /// The column that says what kind of change a row of Debezium is.
    pub const OP: &str = "_op";
}

#[derive(Clone, Debug)]
pub enum FieldSource {
    /// The Kafka header of this name.
    Header(String),
    /// Its columns are the stream's fields above this one. `spelling` is for fingerprints.
    Computed { expr: Expr, spelling: String },
}

/// A writer's schema, as a file or a registry has it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct SchemaText {
    pub format: RecordFormat,
    pub text: String,
    /// The name and text of each schema that it refers to. In Avro each comes after those that it needs.
    pub references: Vec<(String, String)>,
}

impl SchemaText {
    /// The most that a schema and its references may take together.
    pub const MAX_BYTES: usize = 4 << 20;
    pub const MAX_REFERENCES: usize = 200;

    pub fn bytes(&self) -> usize {
        self.text.len() + self.references.iter().map(|(_, text)| text.len()).sum::<usize>()
    }
}
