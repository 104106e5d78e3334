//! A first pipeline file, from a sample of the events.

mod guess;
mod sample;
mod text;

use std::io::Write;
use std::path::{Path, PathBuf};

use anyhow::Context;
use tidemark_core::{ReadSpec, Schema};
use tidemark_pipeline::Pipeline;
use tidemark_runtime::print_message;

use self::sample::Sample;
use super::print;

/// Write a pipeline file that fits a sample of your events
#[derive(clap::Args)]
#[command(after_help = "Examples:
  tidemark init clicks.csv --output clicks.toml
  tidemark init ad-events --brokers localhost:9092 > ads.toml")]
pub struct Args {
    /// A file (`-` is standard input), or else the name of a topic
    #[arg(value_hint = clap::ValueHint::FilePath)]
    sample: String,

    /// Where to write it; a file that exists is never replaced [default: standard output]
    #[arg(long, short, value_name = "FILE")]
    output: Option<PathBuf>,

    /// The Kafka that has the topic
    #[arg(long, value_name = "HOST:PORT", env = "TIDEMARK_BROKERS", default_value = "localhost:9092")]
    brokers: String,

    /// The file's code page, such as windows-1252, if it is neither UTF-8 nor UTF-16
    #[arg(long, value_name = "LABEL")]
    encoding: Option<String>,
}

impl Args {
    fn is_topic(&self) -> bool {
        const ENDINGS: [&str; 9] =
            [".csv", ".tsv", ".txt", ".json", ".jsonl", ".ndjson", ".gz", ".parquet", ".orc"];
        let like_a_file = self.sample == "-"
            || self.sample.contains('/')
            || ENDINGS.iter().any(|end| self.sample.ends_with(end));
        !like_a_file && !Path::new(&self.sample).is_file()
    }
}

pub fn run(args: &Args) -> anyhow::Result<()> {
    let sample = match args.is_topic() {
        true => Sample::of_topic(&args.sample, &args.brokers)
            .with_context(|| format!("`{}` is no file, and cannot be read as a topic", args.sample))?,
        false => {
            let spec = ReadSpec { encoding: args.encoding.clone(), ..ReadSpec::plain(&Schema::default()) };
            Sample::of_file(Path::new(&args.sample), &spec)?
        }
    };
    anyhow::ensure!(!sample.columns.is_empty(), "{} has no record with fields", args.sample);
    let fields = guess::fields(&sample);
    for field in &fields {
        field.doubt.iter().for_each(|doubt| print_message(format_args!("note: `{}` {doubt}", field.name)));
    }
    let text = text::pipeline(args, sample.records, &fields);
    Pipeline::parse(&text, Path::new("the new file"), &|_| None)?;
    let Some(path) = &args.output else { return print(&text) };
    let written = std::fs::File::create_new(path).and_then(|mut file| file.write_all(text.as_bytes()));
    written.with_context(|| format!("cannot write {}", path.display()))?;
    print_message(format_args!("wrote {}; try it with\n  {}", path.display(), text::first_command(args)));
    Ok(())
}
