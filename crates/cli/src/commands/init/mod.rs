//! A first pipeline file, from a sample of the events.

mod args;
mod event_time;
mod guess;
mod sample;
mod shape;
mod source;
mod text;
mod toml_string;
mod words;

use std::io::Write;
use std::path::Path;

use anyhow::Context;
use tidemark_pipeline::Pipeline;
use tidemark_runtime::print_message;

pub use self::args::Args;
use self::sample::Sample;
use self::source::Source;
use super::print;

pub fn run(args: &Args) -> anyhow::Result<()> {
    let sample = Sample::of(match args.is_topic() {
        true => Source::of_topic(args)
            .with_context(|| format!("`{}` is no file, and cannot be read as a topic", args.sample))?,
        false => Source::of_file(args)?,
    });
    anyhow::ensure!(!sample.columns.is_empty(), "{} has no record with fields", args.sample);
    let fields = guess::fields(&sample);
    let time = event_time::choose(&sample, &fields);
    let doubts = fields.iter().filter_map(|field| Some((&field.name, field.doubt?)));
    for (name, doubt) in
        doubts.chain(time.iter().filter_map(|time| Some((&time.field.name, time.doubt.as_deref()?))))
    {
        print_message(format_args!("note: `{name}` {doubt}"));
    }
    let text = text::pipeline(args, &sample, &fields, time.as_ref());
    Pipeline::parse(&text, Path::new("the new file"), &|_| None)?;
    let Some(path) = &args.output else { return print(&text) };
    let written = std::fs::File::create_new(path).and_then(|mut file| file.write_all(text.as_bytes()));
    written.with_context(|| format!("cannot write {}", path.display()))?;
    print_message(format_args!("wrote {}; try it with\n  {}", path.display(), text::first_command(args)));
    Ok(())
}
