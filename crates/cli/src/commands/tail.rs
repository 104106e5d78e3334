use std::collections::HashMap;

use base64::Engine;
use tidemark_core::{Batch, EventTime, Field, RowId, text};
use tidemark_engine::log::Seek;
use tidemark_engine::records::RecordContext;
use tidemark_engine::topics::reads;
use tidemark_formats::{JsonEncoder, RecordReader};
use tidemark_kafka::Cluster;
use tidemark_pipeline::{Pipeline, Stream};
use tidemark_runtime::{Process, ProcessArgs, find_stream, print_message};

use super::{PipelineFile, print};
use crate::table::{self, LiveTable};
use crate::tail::{Record, Tail};

const REASON_CHARS: usize = 300;

/// Print a stream's rows as they arrive
#[derive(clap::Args)]
#[command(after_help = "Examples:
  tidemark tail pipelines/ads.toml windowed_results
  tidemark tail pipelines/ads.toml dead_letters --from-start --until-end --json")]
pub struct Args {
    #[command(flatten)]
    pipeline: PipelineFile,

    /// A stream, a job, dead_letters or late_events
    stream: String,

    /// Print each whole record as JSON, one on a line
    #[arg(long)]
    json: bool,

    /// Begin with the oldest row that the topic has
    #[arg(long)]
    from_start: bool,

    /// Exit at the end that the topic has now
    #[arg(long, requires = "from_start")]
    until_end: bool,

    /// Exit after this many rows
    #[arg(long, value_name = "N")]
    count: Option<usize>,
}

pub fn run(args: &Args) -> anyhow::Result<()> {
    let pipeline = args.pipeline.load()?;
    let stream = find_stream(&pipeline, &args.stream)?;
    let process = Process::without_listener(&ProcessArgs::default())?;
    let cluster = Cluster::connect(&pipeline.kafka)?;
    let mut tail = Tail::new(
        &cluster,
        &pipeline,
        stream,
        if args.from_start { Seek::First } else { Seek::End },
        args.until_end,
    )?;
    let (mut view, mut left) = (View::new(&pipeline, stream), args.count.unwrap_or(usize::MAX));
    while left > 0 && !tail.has_ended() && !process.stop.is_requested() {
        let records = tail.take_or_wait()?;
        if args.json {
            for record in records.iter().take(left) {
                print(&format!("{}\n", text::escape_json(&String::from_utf8_lossy(&tail.json(record)?))))?;
                left -= 1;
            }
        } else {
            print(&view.lines(&records, &mut left)?)?;
        }
    }
    Ok(())
}

/// Shows records as the jobs read them, so a field with another name in the input appears under its own.
struct View<'a> {
    pipeline: &'a Pipeline,
    stream: &'a Stream,
    reader: RecordReader,
    encoder: JsonEncoder,
    rows: Batch,
    fields: Vec<Field>,
    table: LiveTable,
    /// For the payloads of dead letters, by the name of their stream.
    payload_readers: HashMap<&'a str, RecordReader>,
}

impl<'a> View<'a> {
    fn new(pipeline: &'a Pipeline, stream: &'a Stream) -> Self {
        let (fields, all) = (table::shown_fields(stream, false), Vec::from_iter(0..stream.schema.len()));
        Self {
            reader: RecordReader::new(&stream.read, &all, tidemark_registry::of(pipeline)),
            encoder: JsonEncoder::new(&stream.schema),
            rows: Batch::new(&stream.schema),
            table: LiveTable::new(fields.clone()),
            payload_readers: HashMap::new(),
            fields,
            pipeline,
            stream,
        }
    }

    /// Counts `left` down for each row, and for each record that cannot be read.
    fn lines(&mut self, records: &[Record], left: &mut usize) -> anyhow::Result<String> {
        let mut rows = Vec::new();
        let is_filtered =
            |record: &&Record| record.value.is_none() && self.stream.read.records.filters_tombstones;
        for record in Vec::from_iter(records.iter().filter(|record| !is_filtered(record))) {
            self.rows.clear();
            let reasons = self.reader.read_all(record.bytes(), &record.headers, &mut self.rows.columns)?;
            for reason in reasons.iter().take(*left) {
                print_message(format_args!(
                    "unreadable record: {}",
                    text::shorten(&reason.to_string(), REASON_CHARS)
                ));
                *left -= 1;
            }
            let count = self.rows.columns[0].len();
            (self.rows.times, self.rows.ids) = (vec![EventTime(0); count], vec![RowId(0); count]);
            for row in 0..count.min(*left) {
                let mut json = Vec::new();
                self.encoder.encode(&self.rows, row, &mut json);
                let mut cells = table::cells(&self.fields, &json);
                if let Some((column, payload)) = self.readable_payload(row, record) {
                    cells[column] = table::printable(&payload);
                }
                rows.push(cells);
                *left -= 1;
            }
        }
        Ok(self.table.lines(&rows))
    }

    /// A dead letter's binary payload as JSON, or with its bytes spelled out if its schema cannot read it.
    fn readable_payload(&mut self, row: usize, letter: &Record) -> Option<(usize, String)> {
        let schema = &Some(self.stream).filter(|stream| stream.name == Stream::DEAD_LETTERS)?.schema;
        let cell = |name| Some(self.rows.columns[schema.index_of(name)?].str(row));
        let payload = match cell("payload_encoding")? {
            "base64" => base64::engine::general_purpose::STANDARD.decode(cell("payload")?).ok()?,
            _ => Some(cell("payload")?).filter(|text| text.contains(|letter| letter < '\t'))?.into(),
        };
        let (pipeline, topic) = (self.pipeline, cell("topic")?);
        let json = pipeline.streams.iter().find(|stream| reads(pipeline, stream, topic)).and_then(|source| {
            let new = || RecordReader::new(&source.read, &[], tidemark_registry::of(pipeline));
            let context =
                RecordContext::from_bytes(letter.key.as_deref().unwrap_or_default()).unwrap_or_default();
            self.payload_readers
                .entry(&source.name)
                .or_insert_with(new)
                .to_json(&payload, &context.headers)
                .ok()?
        });
        let text = json
            .map_or_else(|| payload.escape_ascii().to_string(), |json| String::from_utf8_lossy(&json).into());
        Some((schema.index_of("payload")?, text))
    }
}
