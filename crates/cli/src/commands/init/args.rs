//! The command line of `init`.

use std::path::{Path, PathBuf};

use super::toml_string::quoted;

/// Write a pipeline file that fits a sample of your events
#[derive(clap::Args)]
#[command(after_help = "Examples:
  tidemark init clicks.csv --output clicks.toml
  tidemark init ad-events --brokers localhost:9092 > ads.toml
  tidemark init bids --registry http://localhost:8081 > bids.toml")]
pub struct Args {
    /// A file (`-` is standard input), or else the name of a topic
    #[arg(value_hint = clap::ValueHint::FilePath)]
    pub(super) sample: String,

    /// Where to write it; a file that exists is never replaced [default: standard output]
    #[arg(long, short, value_name = "FILE")]
    pub(super) output: Option<PathBuf>,

    /// The Kafka that has the topic
    #[arg(long, value_name = "HOST:PORT", env = "TIDEMARK_BROKERS", default_value = "localhost:9092")]
    pub(super) brokers: String,

    /// The schema registry of the topic's records
    #[arg(long, value_name = "URL", env = "TIDEMARK_REGISTRY_URL", hide_env_values = true)]
    pub(super) registry: Option<String>,

    /// The .avsc or .proto file of records that name no schema
    #[arg(long, value_name = "FILE")]
    schema: Option<PathBuf>,

    /// The message in that .proto file
    #[arg(long, value_name = "NAME", requires = "schema")]
    message: Option<String>,

    /// The file's code page, such as windows-1252, if it is neither UTF-8 nor UTF-16
    #[arg(long, value_name = "LABEL")]
    pub(super) encoding: Option<String>,
}

impl Args {
    /// The lines of a `[stream]` for `--schema`. A pipeline file's paths start at its own folder.
    pub(super) fn schema_settings(&self, is_for_output: bool) -> Vec<String> {
        let Some(schema) = &self.schema else { return Vec::new() };
        let is_elsewhere = self.output.as_ref().is_some_and(|file| file.parent() != Some(Path::new("")));
        let path = std::path::absolute(schema)
            .ok()
            .filter(|_| is_for_output && is_elsewhere)
            .unwrap_or(schema.clone());
        let format =
            if schema.extension().is_some_and(|ending| ending == "proto") { "protobuf" } else { "avro" };
        let lines =
            [format!("format = \"{format}\""), format!("schema = {}", quoted(&path.to_string_lossy()))];
        lines
            .into_iter()
            .chain(self.message.iter().map(|name| format!("message = {}", quoted(name))))
            .collect()
    }

    pub(super) fn is_topic(&self) -> bool {
        const ENDINGS: [&str; 9] =
            [".csv", ".tsv", ".txt", ".json", ".jsonl", ".ndjson", ".gz", ".parquet", ".orc"];
        let like_a_file = self.sample == "-"
            || self.sample.contains('/')
            || ENDINGS.iter().any(|end| self.sample.ends_with(end));
        !like_a_file && !Path::new(&self.sample).is_file()
    }
}
