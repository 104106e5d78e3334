use std::time::Duration;

use tidemark_core::{Batch, EventTime, RowId};
use tidemark_formats::{JsonDecoder, JsonEncoder};
use tidemark_pipeline::{Pipeline, Stream};
use tidemark_runtime::kafka::{Cluster, Reader, Seek};
use tidemark_runtime::records::{Fetched, Partition};
use tidemark_runtime::topics::reads;
use tidemark_runtime::{Process, ProcessArgs, Stop, find_stream};

use super::{PipelineFile, print};
use crate::table::{self, LiveTable};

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
    while let Some(records) = tail.next(&process.stop)? {
        let records = &records[..records.len().min(left)];
        let line = |record: &Vec<u8>| String::from_utf8_lossy(record).replace(['\r', '\n'], " ") + "\n";
        print(&if args.json { records.iter().map(line).collect() } else { view.lines(records) })?;
        left -= records.len();
        if left == 0 {
            break;
        }
    }
    Ok(())
}

/// The committed records of a stream, from all its partitions.
pub struct Tail {
    reader: Reader,
    /// With `until_end`, the partitions that are not yet read to the end they had.
    unread: Option<Vec<(Partition, tidemark_runtime::records::Offset)>>,
}

impl Tail {
    pub fn new(
        cluster: &Cluster,
        pipeline: &Pipeline,
        stream: &Stream,
        seek: Seek,
        until_end: bool,
    ) -> anyhow::Result<Self> {
        let partitions = cluster.partitions_where(|topic| reads(pipeline, stream, topic))?;
        anyhow::ensure!(
            !partitions.is_empty(),
            "`{}` has no topic yet; `tidemark topics {}` creates it",
            stream.name,
            pipeline.path.display()
        );
        let reader = Reader::new(&pipeline.kafka, &pipeline.name, until_end)?;
        let at = |seek| {
            anyhow::Ok(
                partitions.iter().cloned().zip(cluster.offsets(&partitions, seek)?).collect::<Vec<_>>(),
            )
        };
        reader.read(&at(seek)?)?;
        Ok(Self { reader, unread: until_end.then(|| at(Seek::End)).transpose()? })
    }

    /// What has arrived, which may be nothing. `None` at the end, or after a stop.
    pub fn next(&mut self, stop: &Stop) -> anyhow::Result<Option<Vec<Vec<u8>>>> {
        if stop.is_requested() || self.unread.as_ref().is_some_and(Vec::is_empty) {
            return Ok(None);
        }
        self.reader.serve_events()?;
        let mut values = Vec::new();
        let fetched = self.reader.fetch(1024, &mut |partition, fetched| {
            let reached = match fetched {
                Fetched::Records(records) => {
                    values.extend((0..records.count()).map(|index| records.raw(index).to_vec()));
                    records.offset(records.count() - 1).next()
                }
                Fetched::End(end) => end,
            };
            self.unread
                .iter_mut()
                .for_each(|unread| unread.retain(|(other, end)| other != partition || reached < *end));
            Ok(())
        })?;
        if !fetched {
            std::thread::park_timeout(Duration::from_millis(100));
        }
        Ok(Some(values))
    }
}

/// Shows records as the jobs read them, so a field with another name in the input appears under its own.
struct View {
    decoder: JsonDecoder,
    encoder: JsonEncoder,
    row: Batch,
    fields: Vec<tidemark_core::Field>,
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
                eprintln!("unreadable record: {}", table::printable(&reason.to_string()));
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
