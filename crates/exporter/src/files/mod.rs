//! A file for each batch and folder, named by the batch's offsets. A batch that comes again replaces its files,
//! and no other rows do.

mod columns;
mod compatibility;
pub mod format;
pub mod name;
#[cfg(feature = "columnar")]
mod parquet;
pub mod storage;
mod text;
mod text_columns;

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use tidemark_core::{Batch, EventTime, Span};
use tidemark_pipeline::{Files, Location, PartitionBy, Stream};
use tidemark_runtime::{BatchId, Delivery, Sink, SinkError};
use tidemark_storage::Folder;

use self::format::Format;
use self::storage::{read_whole, storage_error};

/// From 0001-01-01 until 9999-12-30, the days that [`EventTime`] spells and readers take for dates. A column's
/// times are within that, but a row's event time may be its record's Kafka timestamp, which can be anything.
const FOLDER_TIMES: Range<EventTime> = EventTime(-62_135_596_800_000_000)..EventTime(253_402_128_000_000_000);

pub struct FileSink {
    pub folder: Arc<dyn Folder>,
    pub stream: Arc<Stream>,
    pub partition_by: Option<PartitionBy>,
    pub format: Format,
    is_in_s3: bool,
    is_folder_checked: bool,
    /// The keys to the bucket allow writing only, so nothing in it can be checked.
    is_write_only: bool,
}

/// The rows of a batch that belong in one folder, as a file.
pub struct Encoded {
    /// The columns and values that its folders stand for.
    pub partition: Vec<(&'static str, String)>,
    pub contents: Vec<u8>,
    #[cfg_attr(not(feature = "columnar"), expect(dead_code))]
    pub rows: usize,
}

impl Encoded {
    /// Empty, or such as `date=2025-04-20/`.
    pub fn folders(&self) -> String {
        self.partition.iter().map(|(column, value)| format!("{column}={value}/")).collect()
    }
}

/// The index and the reason of each row that becomes a dead letter.
pub type Refused = Vec<(usize, String)>;

impl FileSink {
    pub fn new(settings: &Files, stream: &Arc<Stream>) -> anyhow::Result<Self> {
        Ok(Self {
            format: Format::new(settings.format)?,
            folder: tidemark_storage::open(&settings.location)?.into(),
            stream: Arc::clone(stream),
            partition_by: settings.partition_by,
            is_in_s3: matches!(settings.location, Location::S3(_)),
            is_folder_checked: false,
            is_write_only: false,
        })
    }

    pub fn encode(&self, batch: &Batch) -> Result<(Vec<Encoded>, Refused), SinkError> {
        let (mut groups, mut refused) = (BTreeMap::<_, Vec<usize>>::new(), Vec::new());
        let step =
            self.partition_by.map(|by| if by == PartitionBy::Hour { Span::hours(1) } else { Span::days(1) });
        for (row, time) in batch.times.iter().enumerate() {
            if step.is_none() || FOLDER_TIMES.contains(time) {
                groups.entry(step.map(|step| time.floor(step))).or_default().push(row);
            } else {
                let millis = time.as_millis();
                refused.push((
                    row,
                    format!("`partition_by` has no folder for the event time, {millis} ms from 1970"),
                ));
            }
        }
        let encode = |(start, rows): (Option<EventTime>, Vec<usize>)| {
            let partition =
                self.partition_by.zip(start).map(|(by, start)| partition(by, start)).unwrap_or_default();
            let contents = self.format.encode(&self.stream.schema, batch, &rows)?;
            Ok(Encoded { partition, contents, rows: rows.len() })
        };
        Ok((groups.into_iter().map(encode).collect::<Result<_, SinkError>>()?, refused))
    }

    /// The refusal of a batch whose offsets the destination has already, with other rows in the file `name`.
    pub fn other_rows_error(&self, name: &str) -> SinkError {
        SinkError::Fatal(format!(
            "{} holds other rows for the offsets that are to be written now, and is left as it is. After a reset or a \
             move to another Kafka cluster, give this export another `path`. After an edit that changes values, run \
             the earlier pipeline file until this batch is through",
            self.folder.show(name)
        ))
    }

    fn check_folder(&self) -> Result<(), SinkError> {
        compatibility::check(&*self.folder, self.format, &self.stream.schema, self.partition_by)
    }

    /// Whether no file has this name, or the one that has it holds the same rows.
    fn may_write(&self, name: &str, file: &Encoded) -> Result<bool, SinkError> {
        let existing = if self.is_write_only { None } else { read_whole(&*self.folder, name)? };
        Ok(existing.is_none_or(|existing| self.format.has_same_rows(&existing, &file.contents)))
    }
}

fn partition(by: PartitionBy, start: EventTime) -> Vec<(&'static str, String)> {
    let spelled = start.to_string();
    let (date, clock) = spelled.split_once('T').unwrap_or_default();
    by.columns().iter().copied().zip([date.to_owned(), clock.chars().take(2).collect()]).collect()
}

pub fn batch_id<'a>(delivery: &Delivery<'a>) -> &'a BatchId {
    delivery.id.expect("a sink that needs stable batches gets their ids")
}

impl Sink for FileSink {
    fn open(&mut self) -> Result<(), SinkError> {
        if self.is_folder_checked {
            return Ok(());
        }
        match self.check_folder() {
            Err(SinkError::Fatal(reason)) if self.is_in_s3 && reason.contains(": AccessDenied: ") => {
                tracing::warn!(
                    "{reason}; without the rights to list and read, no file there is checked or protected"
                );
                self.is_write_only = true;
            }
            checked => checked?,
        }
        self.is_folder_checked = true;
        Ok(())
    }

    fn write(&mut self, delivery: &Delivery<'_>) -> Result<Refused, SinkError> {
        let (files, refused) = self.encode(delivery.rows)?;
        let name_of =
            |file: &Encoded| name::plain(&file.folders(), batch_id(delivery), self.format.extension());
        for file in &files {
            if !self.may_write(&name_of(file), file)? {
                return Err(self.other_rows_error(&name_of(file)));
            }
        }
        for file in files {
            self.folder.put(&name_of(&file), file.contents).map_err(storage_error)?;
        }
        Ok(refused)
    }

    fn needs_stable_batches(&self) -> bool {
        true
    }
}

#[cfg(test)]
mod tests {
    use tidemark_core::{RowId, Value};
    use tidemark_pipeline::{Export, JobKind, Pipeline};

    use super::*;

    #[test]
    fn a_row_is_in_the_folder_of_its_hour_or_is_refused() {
        let text = "name = 'p'\nstream.s.fields.a = 'int'
                    export.e = { from = 's', to = 'files', format = 'csv', path = 'out', partition_by = 'hour' }";
        let plan = Pipeline::parse(text, "p.toml".as_ref(), &|_| None).unwrap();
        let JobKind::Export(Export::Files(settings)) = &plan.jobs[0].kind else { panic!() };
        let (mut batch, first, end) =
            (Batch::new(&plan.streams[0].schema), FOLDER_TIMES.start.0, FOLDER_TIMES.end.0);
        for time in [i64::MIN, first - 1, first, end - 1, end, i64::MAX] {
            batch.push(EventTime(time), RowId(0), &[Value::Int(1)][..]);
        }
        let (files, refused) = FileSink::new(settings, &plan.streams[0]).unwrap().encode(&batch).unwrap();
        assert_eq!(
            Vec::from_iter(files.iter().map(Encoded::folders)),
            ["date=0001-01-01/hour=00/", "date=9999-12-29/hour=23/"]
        );
        assert_eq!(Vec::from_iter(refused.iter().map(|(row, _)| *row)), [0, 1, 4, 5]);
    }
}
