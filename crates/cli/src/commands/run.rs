use std::collections::BTreeMap;
use std::fs::File;
use std::io::{BufWriter, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::Context;
use tidemark_core::{DataType, Field};
use tidemark_pipeline::{Pipeline, Stream};
use tidemark_runtime::files::{self, FileInput};
use tidemark_runtime::records::Buffer;
use tidemark_runtime::{Tally, Usage, find_stream};

use super::{PipelineFile, account, account_fields, print};
use crate::input::Inputs;
use crate::table;

/// Run the jobs over files, with no servers
#[derive(clap::Args)]
#[command(after_help = "Examples:
  tidemark run pipelines/per-minute.toml --input ad_events=events.jsonl
  tidemark run pipelines/ads.toml --input ad_events=monday.csv tuesday.csv --output results")]
pub struct Args {
    #[command(flatten)]
    pipeline: PipelineFile,

    /// A stream and its files; `-` is standard input. With one stream its name may be left out
    #[arg(long, value_name = "STREAM=PATH", required = true, num_args = 1..)]
    input: Vec<String>,

    /// Write each job's final rows to DIR/<job>.jsonl, beside dead_letters.jsonl and late_events.jsonl
    #[arg(long, value_name = "DIR")]
    output: Option<PathBuf>,

    /// Move watermarks as on one partition, so that rows can be late
    #[arg(long)]
    replay: bool,

    /// How many rows of each job to print, without --output
    #[arg(long, value_name = "N", default_value_t = 200)]
    rows: usize,
}

pub fn run(args: &Args) -> anyhow::Result<()> {
    let pipeline = args.pipeline.load()?;
    let opened = Inputs::new()?;
    let inputs = open_inputs(&pipeline, &args.input, &opened)?;
    let read: Vec<String> = inputs.iter().map(|input| input.stream.name.clone()).collect();
    let mut results = Results::new(&pipeline, args)?;
    let tallies = files::run(&pipeline, crate::services::build, inputs, args.replay, &mut |stream, rows| {
        results.take(stream, rows)
    })?;
    drop(opened);
    let first_reject = results.finish(&pipeline)?;
    eprint!("{}", summary(&tallies));

    let reads_files = |name: &str| {
        pipeline.job(name).is_some_and(|job| job.inputs.iter().any(|input| read.contains(&input.stream.name)))
    };
    let firsts: Vec<&Tally> =
        tallies.iter().filter(|(job, _)| reads_files(job)).map(|(_, tally)| tally).collect();
    match (firsts.iter().any(|tally| tally.rows_in > tally.counts.rejected), first_reject) {
        (true, None) => Ok(()),
        (true, Some(reject)) => {
            eprintln!("warning: some records became dead letters. The first: {reject}");
            Ok(())
        }
        (false, _) if firsts.is_empty() => {
            Err(Usage(format!("no job that `run` can run reads {}", read.join(" or "))).into())
        }
        (false, Some(reject)) => anyhow::bail!("no row could be read. The first dead letter: {reject}"),
        (false, None) => anyhow::bail!("no row could be read: the input is empty"),
    }
}

fn open_inputs(pipeline: &Pipeline, given: &[String], opened: &Inputs) -> anyhow::Result<Vec<FileInput>> {
    let mut declared = pipeline.streams.iter().filter(|stream| stream.is_declared());
    let mut stream = declared.next().filter(|_| declared.next().is_none());
    let mut inputs = Vec::new();
    for argument in given {
        // A path may hold `=` too, as in `date=2025-04-20/events.csv`.
        let named = argument
            .split_once('=')
            .filter(|(name, _)| pipeline.stream(name).is_some() || !Path::new(argument).exists());
        if let Some((name, _)) = named {
            stream = Some(find_stream(pipeline, name)?);
        }
        let stream = stream
            .ok_or_else(|| Usage(format!("say which stream this is for: --input STREAM={argument}")))?;
        if !stream.is_declared() {
            return Err(Usage(format!(
                "`{}` is made by the pipeline; --input takes a [stream]",
                stream.name
            ))
            .into());
        }
        let (name, read) = opened.open(Path::new(named.map_or(argument.as_str(), |(_, path)| path)))?;
        inputs.push(FileInput { stream: Arc::clone(stream), name, read });
    }
    Ok(inputs)
}

fn summary(tallies: &[(String, Tally)]) -> String {
    let fields: Vec<Field> =
        [Field::required("job", DataType::String)].into_iter().chain(account_fields()).collect();
    let row = |(job, tally): &(String, Tally)| {
        [job.clone()].into_iter().chain(account(tally).map(|(_, count)| count.to_string())).collect()
    };
    table::render(&fields, tallies.iter().map(row))
}

/// The rows of every stream that the run makes.
struct Results {
    /// Each file is written under another name until the run has succeeded.
    files: BTreeMap<String, (PathBuf, BufWriter<File>)>,
    /// The first rows of each stream, and how many it has.
    kept: BTreeMap<String, (Vec<Vec<u8>>, usize)>,
    keep: usize,
    prints: bool,
}

impl Results {
    fn new(pipeline: &Pipeline, args: &Args) -> anyhow::Result<Self> {
        let mut results = Self {
            files: BTreeMap::new(),
            kept: BTreeMap::new(),
            keep: args.rows.max(1),
            prints: args.output.is_none(),
        };
        let Some(folder) = &args.output else { return Ok(results) };
        std::fs::create_dir_all(folder).with_context(|| format!("cannot create {}", folder.display()))?;
        for stream in pipeline.streams.iter().filter(|stream| !stream.is_declared()) {
            let path = folder.join(format!("{}.jsonl.partial", stream.name));
            let file = File::create(&path).with_context(|| format!("cannot write {}", path.display()))?;
            results.files.insert(stream.name.clone(), (path, BufWriter::with_capacity(1 << 18, file)));
        }
        Ok(results)
    }

    fn take(&mut self, stream: &Stream, rows: &Buffer) -> anyhow::Result<()> {
        let (kept, count) = self.kept.entry(stream.name.clone()).or_default();
        let mut file = self.files.get_mut(&stream.name);
        for row in rows.iter().filter_map(|record| record.value) {
            *count += 1;
            if kept.len() < self.keep {
                kept.push(row.to_vec());
            }
            if let Some((path, file)) = &mut file {
                file.write_all(row)
                    .and_then(|()| file.write_all(b"\n"))
                    .with_context(|| format!("cannot write {}", path.display()))?;
            }
        }
        Ok(())
    }

    /// Publishes the files or prints the tables, and describes the first dead letter.
    fn finish(mut self, pipeline: &Pipeline) -> anyhow::Result<Option<String>> {
        for (path, file) in self.files.values_mut() {
            let published = file.flush().and_then(|()| std::fs::rename(&*path, path.with_extension("")));
            published.with_context(|| format!("cannot write {}", path.display()))?;
        }
        for stream in pipeline.streams.iter().filter(|_| self.prints) {
            let Some((rows, count)) = self.kept.get(&stream.name) else { continue };
            let fields = table::shown_fields(stream, true);
            let more = match count - rows.len() {
                0 => String::new(),
                more => format!("and {more} more rows; --output DIR writes them all\n"),
            };
            print(&format!(
                "{}\n{}{more}\n",
                stream.name,
                table::render(&fields, rows.iter().map(|row| table::cells(&fields, row)))
            ))?;
        }
        let first = self.kept.get(Stream::DEAD_LETTERS).and_then(|(rows, _)| rows.first());
        let letter = first.and_then(|row| serde_json::from_slice::<serde_json::Value>(row).ok());
        Ok(letter.map(|letter| {
            let place = letter["file"].as_str().map(|file| format!("{file} line {}: ", letter["line"]));
            (place.unwrap_or_default() + letter["reason"].as_str().unwrap_or_default())
                .replace(char::is_control, " ")
        }))
    }
}

impl Drop for Results {
    fn drop(&mut self) {
        // After a success they have been renamed already.
        self.files.values().for_each(|(path, _)| drop(std::fs::remove_file(path)));
    }
}
