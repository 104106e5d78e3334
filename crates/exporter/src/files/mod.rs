//! A file for each batch and folder, named by the batch's offsets. A batch that comes again replaces its files.

#[cfg(feature = "columnar")]
mod parquet;
mod text;

use std::collections::BTreeMap;
use std::sync::Arc;

use tidemark_core::{Batch, EventTime, Field, Span};
use tidemark_pipeline::{FileFormat, Files, PartitionBy, Stream};
use tidemark_runtime::{BatchId, Delivery, Sink, SinkError};
use tidemark_storage::Folder;

#[cfg(not(feature = "columnar"))]
pub const NOT_COLUMNAR: &str =
    "this build cannot write Parquet or Delta Lake; build it with `--features columnar`";

type Encode = fn(&[Field], &Batch, &[usize]) -> Result<Vec<u8>, SinkError>;

pub struct FileSink {
    pub folder: Box<dyn Folder>,
    pub stream: Arc<Stream>,
    pub partition_by: Option<PartitionBy>,
    extension: &'static str,
    encode: Encode,
}

/// A file that has been published. Delta's log records all this.
#[cfg_attr(not(feature = "columnar"), expect(dead_code))]
pub struct Published {
    pub name: String,
    /// The columns and values that its folders stand for.
    pub partition: Vec<(&'static str, String)>,
    pub bytes: usize,
    pub rows: usize,
}

impl FileSink {
    pub fn new(settings: &Files, stream: &Arc<Stream>) -> anyhow::Result<Self> {
        let (extension, encode): (_, Encode) = match settings.format {
            #[cfg(feature = "columnar")]
            FileFormat::Parquet => ("parquet", parquet::encode),
            #[cfg(not(feature = "columnar"))]
            FileFormat::Parquet => anyhow::bail!(NOT_COLUMNAR),
            FileFormat::JsonLines => {
                ("jsonl", |fields, batch, rows| Ok(text::json_lines(fields, batch, rows)))
            }
            FileFormat::Csv { escape_formulas: true } => {
                ("csv", |fields, batch, rows| Ok(text::csv(fields, batch, rows, true)))
            }
            FileFormat::Csv { escape_formulas: false } => {
                ("csv", |fields, batch, rows| Ok(text::csv(fields, batch, rows, false)))
            }
        };
        let folder = tidemark_storage::open(&settings.location)?;
        Ok(Self {
            folder,
            stream: Arc::clone(stream),
            partition_by: settings.partition_by,
            extension,
            encode,
        })
    }

    pub fn publish(&self, batch: &Batch, id: &BatchId) -> Result<Vec<Published>, SinkError> {
        let mut groups = BTreeMap::<_, Vec<usize>>::new();
        let step =
            self.partition_by.map(|by| if by == PartitionBy::Hour { Span::hours(1) } else { Span::days(1) });
        for (row, time) in batch.times.iter().enumerate() {
            groups.entry(step.map(|step| time.floor(step))).or_default().push(row);
        }
        let publish = |(start, rows): (Option<EventTime>, Vec<usize>)| {
            let partition =
                self.partition_by.zip(start).map(|(by, start)| partition(by, start)).unwrap_or_default();
            let folders: String =
                partition.iter().map(|(column, value)| format!("{column}={value}/")).collect();
            let name = format!("{folders}part-{id}.{}", self.extension);
            let contents = (self.encode)(&self.stream.schema, batch, &rows)?;
            let bytes = contents.len();
            self.folder.put(&name, contents).map_err(storage_error)?;
            Ok(Published { name, partition, bytes, rows: rows.len() })
        };
        groups.into_iter().map(publish).collect()
    }
}

fn partition(by: PartitionBy, start: EventTime) -> Vec<(&'static str, String)> {
    let spelled = start.to_string();
    let (date, clock) = spelled.split_once('T').unwrap_or_default();
    by.columns().iter().copied().zip([date.to_owned(), clock.chars().take(2).collect()]).collect()
}

pub fn storage_error(error: tidemark_storage::Error) -> SinkError {
    if error.is_transient { SinkError::Transient(error.message) } else { SinkError::Fatal(error.message) }
}

pub fn batch_id<'a>(delivery: &Delivery<'a>) -> &'a BatchId {
    delivery.id.expect("a sink that needs stable batches gets their ids")
}

impl Sink for FileSink {
    fn write(&mut self, delivery: &Delivery<'_>) -> Result<Vec<(usize, String)>, SinkError> {
        self.publish(delivery.rows, batch_id(delivery)).map(|_| Vec::new())
    }

    fn needs_stable_batches(&self) -> bool {
        true
    }
}
