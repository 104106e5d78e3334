//! A first pipeline file, from a sample of the events.

mod args;
mod guess;
mod sample;
mod text;
mod toml_string;

use std::io::Write;
use std::path::Path;

use anyhow::Context;
use tidemark_core::{ReadSpec, Schema};
use tidemark_pipeline::Pipeline;
use tidemark_runtime::print_message;

pub use self::args::Args;
use self::sample::Sample;
use super::print;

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
