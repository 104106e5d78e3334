//! The command line of `init`.

use std::path::{Path, PathBuf};

/// Write a pipeline file that fits a sample of your events
#[derive(clap::Args)]
#[command(after_help = "Examples:
  tidemark init clicks.csv --output clicks.toml
  tidemark init ad-events --brokers localhost:9092 > ads.toml")]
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

    /// The file's code page, such as windows-1252, if it is neither UTF-8 nor UTF-16
    #[arg(long, value_name = "LABEL")]
    pub(super) encoding: Option<String>,
}

impl Args {
    pub(super) fn is_topic(&self) -> bool {
        const ENDINGS: [&str; 9] =
            [".csv", ".tsv", ".txt", ".json", ".jsonl", ".ndjson", ".gz", ".parquet", ".orc"];
        let like_a_file = self.sample == "-"
            || self.sample.contains('/')
            || ENDINGS.iter().any(|end| self.sample.ends_with(end));
        !like_a_file && !Path::new(&self.sample).is_file()
    }
}
