use tidemark_core::{Batch, EventTime, Field, RowId, text};
use tidemark_engine::log::Seek;
use tidemark_formats::{JsonDecoder, JsonEncoder};
use tidemark_kafka::Cluster;
use tidemark_pipeline::Stream;
use tidemark_runtime::{Process, ProcessArgs, find_stream, print_message};

use super::{PipelineFile, print};
use crate::table::{self, LiveTable};
use crate::tail::Tail;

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

    /// Print each record as it is on the topic, one on a line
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
    let (mut view, mut left) = (View::new(stream), args.count.unwrap_or(usize::MAX));
    while left > 0 && !tail.has_ended() && !process.stop.is_requested() {
        let records = tail.take_or_wait()?;
        let records = &records[..records.len().min(left)];
        let line = |record: &Vec<u8>| format!("{}\n", text::escape_json(&String::from_utf8_lossy(record)));
        print(&if args.json { records.iter().map(line).collect() } else { view.lines(records) })?;
        left -= records.len();
    }
    Ok(())
}

/// Shows records as the jobs read them, so a field with another name in the input appears under its own.
struct View {
    decoder: JsonDecoder,
    encoder: JsonEncoder,
    row: Batch,
    fields: Vec<Field>,
    table: LiveTable,
}

impl View {
    fn new(stream: &Stream) -> Self {
        let fields = table::shown_fields(stream, false);
        Self {
            decoder: JsonDecoder::new(&stream.read, &(0..stream.schema.len()).collect::<Vec<_>>()),
            encoder: JsonEncoder::new(&stream.schema),
            row: Batch::new(&stream.schema),
            table: LiveTable::new(fields.clone()),
            fields,
        }
    }

    fn lines(&mut self, records: &[Vec<u8>]) -> String {
        let mut rows = Vec::new();
        for record in records {
            self.row.clear();
            if let Err(reason) = self.decoder.decode(record, &mut self.row.columns) {
                print_message(format_args!("unreadable record: {}", table::printable(&reason.to_string())));
                continue;
            }
            let mut json = Vec::new();
            (self.row.times, self.row.ids) = (vec![EventTime(0)], vec![RowId(0)]);
            self.encoder.encode(&self.row, 0, &mut json);
            rows.push(table::cells(&self.fields, &json));
        }
        self.table.lines(&rows)
    }
}
