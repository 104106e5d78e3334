//! Decodes the records of one input into a batch of the columns that a job needs. A record that cannot be decoded
//! becomes a dead letter.

use std::ops::Range;
use std::sync::Arc;

use tidemark_core::{
    Batch, Column, ColumnData, EventTime, Field, Origin, Origins, Output, Reject, RowId, Span, Value,
};
use tidemark_formats::{JsonDecoder, Pack};
use tidemark_pipeline::{Input, Job, JobKind, Meta, Pipeline, Source, Stream};

use crate::commit::RowCounts;
use crate::records::{EARLIEST_TIMESTAMP, Offset, Partition, Records};
use crate::timer::Every;

/// Clocks differ by this much without anything being wrong.
const CLOCK_SKEW: Span = Span::seconds(5);

#[derive(Clone, Copy)]
pub enum RecordSource<'a> {
    /// A partition, and the row identity that its offset 0 would have.
    Kafka(&'a Partition, RowId),
    /// A dead letter that `tidemark retry` has sent again. It keeps the identity that it first had.
    Retried(&'a Partition),
    /// A path, and its number among its stream's files.
    File(&'a str, u32),
    /// The rows of an earlier job, in a run over files.
    Memory,
}

/// Some consecutive records, and where they are from.
pub struct RecordRun<'a> {
    pub source: RecordSource<'a>,
    pub records: &'a dyn Records,
    pub range: Range<usize>,
}

impl RecordRun<'_> {
    /// When the source record behind the first of these reached Kafka.
    pub fn oldest_source_time(&self) -> Option<EventTime> {
        let first = self.range.clone().next()?;
        let oldest_source_time =
            self.records.stamp(first).map(|stamp| stamp.born).or_else(|| self.records.timestamp(first));
        oldest_source_time.filter(|oldest_source_time| *oldest_source_time >= EARLIEST_TIMESTAMP)
    }

    fn origin(&self, index: usize) -> Origin {
        let offset = self.records.offset(index);
        match self.source {
            RecordSource::Kafka(partition, _) | RecordSource::Retried(partition) => partition.origin(offset),
            RecordSource::File(path, _) => Origin::File { path: path.to_owned(), line: offset.0 as u64 },
            RecordSource::Memory => Origin::Computed,
        }
    }
}

/// Leads from each row of a batch back to the record that it was decoded from.
pub struct RowOrigins<'a> {
    run: &'a RecordRun<'a>,
    indices: &'a [usize],
}

impl RowOrigins<'_> {
    pub fn offset(&self, row: usize) -> Offset {
        self.run.records.offset(self.indices[row])
    }

    /// When the record of a row with this event time reached Kafka, if its timestamp can be believed.
    pub fn timestamp(&self, row: usize, time: EventTime) -> Option<EventTime> {
        self.run.records.timestamp(self.indices[row]).filter(|timestamp| !is_unusable(*timestamp, time))
    }
}

/// Whether a Kafka timestamp is in seconds or was never set. One that is merely old is a mirrored record's.
fn is_unusable(timestamp: EventTime, event_time: EventTime) -> bool {
    timestamp < EARLIEST_TIMESTAMP && event_time >= EARLIEST_TIMESTAMP
}

impl Origins for RowOrigins<'_> {
    fn origin(&self, row: usize) -> Origin {
        self.run.origin(self.indices[row])
    }

    fn payload(&self, row: usize) -> &[u8] {
        self.run.records.raw(self.indices[row])
    }
}

pub struct RecordDecoder {
    stream: Arc<Stream>,
    sources: Vec<Source>,
    decoder: JsonDecoder,
    /// The input's fields in order, then any others that are needed here.
    decoded: Vec<Column>,
    fields: Vec<Field>,
    /// Where in `decoded` the event time is, and `is_final` and `is_deleted`.
    time: Option<usize>,
    finality: Option<(usize, usize)>,
    /// Whether identity and time come from the header that a job wrote.
    stamped: bool,
    max_bytes: usize,
    /// Whether a row is counted or rejected when its time is ahead of the clock.
    checks_future: bool,
    batch: Batch,
    indices: Vec<usize>,
    warning: Every,
    timestamp_warning: Every,
}

impl RecordDecoder {
    pub fn new(pipeline: &Pipeline, job: &Job, input: &Input) -> Self {
        let stream = &input.stream;
        let (mut read, mut wanted) = (stream.read.clone(), Vec::new());
        for (source, column) in input.sources.iter().zip(input.schema.iter()) {
            if let Source::Field(field) = *source {
                read.fields[field].field.ty = column.ty;
                wanted.push(field);
            }
        }
        let mut want = |field: usize| {
            wanted.iter().position(|other| *other == field).unwrap_or_else(|| {
                wanted.push(field);
                wanted.len() - 1
            })
        };
        let time = stream.time.map(&mut want);
        let versions = stream.versions.filter(|_| input.final_only);
        let finality = versions.map(|versions| (want(versions.is_final), want(versions.is_deleted)));
        let orders_rows = match &job.kind {
            JobKind::Aggregate(aggregate) => aggregate.calls.iter().any(|call| call.function.orders_rows()),
            _ => true,
        };
        Self {
            decoder: JsonDecoder::new(&read, &wanted),
            decoded: wanted.iter().map(|field| Column::new(read.fields[*field].field.ty)).collect(),
            fields: wanted.iter().map(|field| read.fields[*field].field.clone()).collect(),
            time,
            finality,
            // Reading a header costs an allocation, and most aggregates never look at a row's identity.
            stamped: !stream.is_declared() && (orders_rows || time.is_none()),
            max_bytes: if stream.is_declared() { pipeline.limits.max_record_bytes } else { usize::MAX },
            checks_future: stream.is_declared(),
            batch: Batch::new(&input.schema),
            indices: Vec::new(),
            warning: Every::new(Span::minutes(1)),
            timestamp_warning: Every::new(Span::minutes(1)),
            sources: input.sources.clone(),
            stream: Arc::clone(stream),
        }
    }

    pub fn lift_limits(&mut self) {
        (self.max_bytes, self.checks_future) = (usize::MAX, false);
    }

    /// Decodes a run, and counts the records that do not become rows.
    pub fn decode<'a>(
        &'a mut self,
        run: &'a RecordRun<'a>,
        now: EventTime,
        out: &mut Output,
        row_counts: &mut RowCounts,
    ) -> (&'a Batch, RowOrigins<'a>) {
        self.swap_columns();
        self.decoded.iter_mut().for_each(|column| column.truncate(0));
        self.batch.clear();
        self.indices.clear();
        row_counts.rows_in += run.range.len() as u64;
        if run.records.pack().and_then(|pack| self.copy(pack)).is_none() {
            self.decode_each(run, now, out, row_counts);
        }
        self.swap_columns();
        self.fill_others(run, now);
        self.check_timestamp(run, now);
        (&self.batch, RowOrigins { run, indices: &self.indices })
    }

    /// Warns of a Kafka timestamp that cannot be right. Checking one row of each run is enough to find such a
    /// producer.
    fn check_timestamp(&mut self, run: &RecordRun<'_>, now: EventTime) {
        let last = self.indices.last().zip(self.batch.times.last()).filter(|_| self.stream.is_declared());
        let Some((index, &time)) = last else { return };
        let Some(timestamp) = run.records.timestamp(*index) else { return };
        let effect = match self.time {
            None if timestamp < EARLIEST_TIMESTAMP => {
                "The stream has no `time`, so that is the row's event time"
            }
            Some(_) if is_unusable(timestamp, time) => "The watermark goes by the rows' own times instead",
            Some(_) if time - timestamp > Span::hours(1) && time <= now => {
                "The watermark never passes the records' timestamps, so windows close late"
            }
            _ => return,
        };
        if self.timestamp_warning.tick(now) {
            let cause = if timestamp < EARLIEST_TIMESTAMP {
                "write seconds in place of milliseconds"
            } else {
                "have a wrong clock"
            };
            tracing::warn!(
                "a record of stream {} has the Kafka timestamp {timestamp}, and its row's time is {time}; its \
                 producer may {cause}. {effect}",
                self.stream.name
            );
        }
    }

    /// Takes every row of a pack, unless a column has to be converted or checked by way of JSON.
    fn copy(&mut self, pack: &Pack) -> Option<()> {
        let columns = self.fields.iter().map(|field| pack.column(field).cloned());
        self.decoded = columns.collect::<Option<_>>()?;
        match self.time.map(|column| self.decoded[column].data()) {
            Some(ColumnData::Int(times)) => self.batch.times.extend(times.iter().copied().map(EventTime)),
            _ => self.batch.times.extend(&pack.batch.times),
        }
        self.batch.ids.extend(&pack.batch.ids);
        self.indices.extend(0..pack.batch.len());
        Some(())
    }

    fn decode_each(
        &mut self,
        run: &RecordRun<'_>,
        now: EventTime,
        out: &mut Output,
        row_counts: &mut RowCounts,
    ) {
        let base = match run.source {
            RecordSource::Kafka(_, base) => base,
            RecordSource::File(_, number) => RowId::of_source(&self.stream.name, number),
            RecordSource::Retried(_) | RecordSource::Memory => RowId(0),
        };
        let stamped =
            self.stamped || run.records.pack().is_some() || matches!(run.source, RecordSource::Retried(_));
        for index in run.range.clone() {
            let stamp = if stamped { run.records.stamp(index) } else { None };
            let id =
                stamp.map_or_else(|| RowId(base.0 ^ run.records.offset(index).0 as u128), |stamp| stamp.id);
            let record_time =
                || stamp.map(|stamp| stamp.time).or_else(|| run.records.timestamp(index)).unwrap_or(now);
            match self.decode_one(run.records.value(index), record_time, now, row_counts) {
                Ok(Some(time)) => {
                    self.batch.times.push(time);
                    self.batch.ids.push(id);
                    self.indices.push(index);
                    continue;
                }
                Ok(None) => out.counts.filtered += 1,
                Err(reason) => {
                    let payload = run.records.raw(index).to_vec();
                    out.reject(Reject {
                        reason,
                        origin: run.origin(index),
                        payload,
                        time: record_time(),
                        id,
                    });
                }
            }
            self.decoded.iter_mut().for_each(|column| column.truncate(self.indices.len()));
        }
    }

    /// Gives the row's event time, or `None` for an update that the job does not want.
    #[inline]
    fn decode_one(
        &mut self,
        value: Result<&[u8], &str>,
        record_time: impl Fn() -> EventTime,
        now: EventTime,
        row_counts: &mut RowCounts,
    ) -> Result<Option<EventTime>, String> {
        let (value, row) = (value?, self.indices.len());
        if value.len() > self.max_bytes {
            return Err(format!(
                "the record has {} bytes, and [limits] max_record_bytes is {}",
                value.len(),
                self.max_bytes
            ));
        }
        self.decoder.decode(value, &mut self.decoded).map_err(|error| error.to_string())?;
        let is_set = |column: usize| self.decoded[column].get(row) == Value::Bool(true);
        if self.finality.is_some_and(|(is_final, is_deleted)| !is_set(is_final) || is_set(is_deleted)) {
            return Ok(None);
        }
        let time = match self.time.map(|column| self.decoded[column].data()) {
            Some(ColumnData::Int(times)) => EventTime(times[row]),
            _ => record_time(),
        };
        if time > now && self.checks_future {
            self.check_future(time, now, row_counts)?;
        }
        Ok(Some(time))
    }

    #[cold]
    fn check_future(
        &mut self,
        time: EventTime,
        now: EventTime,
        row_counts: &mut RowCounts,
    ) -> Result<(), String> {
        let (stream, ahead) = (&self.stream, time - now);
        let field = stream.time.map_or("_timestamp", |field| &stream.schema[field].name);
        let unit = if ahead < Span::minutes(10) { Span::seconds(1) } else { Span::minutes(1) };
        let rounded = Span((ahead.0 + unit.0 / 2) / unit.0 * unit.0);
        let hint = format!(
            "if the producer writes local times with no zone, set `timezone` in [stream.{}]",
            stream.name
        );
        if ahead > stream.options.max_future.max(CLOCK_SKEW) {
            let limit = stream.options.max_future;
            return Err(format!(
                "field `{field}`: {time} is {rounded} ahead of the clock, beyond max_future ({limit}); {hint}"
            ));
        }
        if ahead > CLOCK_SKEW {
            row_counts.future += 1;
            if self.warning.tick(now) {
                tracing::warn!(
                    "a row's `{field}` is {time}, {rounded} ahead of the clock. It is counted, but {hint}"
                );
            }
        }
        Ok(())
    }

    /// Trades the decoded columns with their places in the batch, so that neither is copied.
    fn swap_columns(&mut self) {
        let columns = self.batch.columns.iter_mut().zip(&self.sources);
        let fields = columns.filter(|(_, source)| matches!(source, Source::Field(_)));
        fields.zip(&mut self.decoded).for_each(|((column, _), decoded)| std::mem::swap(column, decoded));
    }

    fn fill_others(&mut self, run: &RecordRun<'_>, now: EventTime) {
        let (topic, partition) = match run.source {
            RecordSource::Kafka(partition, _) | RecordSource::Retried(partition) => {
                (&*partition.topic, partition.index)
            }
            RecordSource::File(..) | RecordSource::Memory => {
                (self.stream.topic().unwrap_or(&self.stream.name), 0)
            }
        };
        for (column, source) in self.batch.columns.iter_mut().zip(&self.sources) {
            if matches!(source, Source::Field(_)) {
                continue;
            }
            for index in &self.indices {
                column.push(&match source {
                    Source::Meta(Meta::Key) => run
                        .records
                        .key(*index)
                        .map_or(Value::Null, |key| Value::Str(String::from_utf8_lossy(key))),
                    Source::Meta(Meta::Topic) => topic.into(),
                    Source::Meta(Meta::Partition) => i64::from(partition).into(),
                    Source::Meta(Meta::Offset) => run.records.offset(*index).0.into(),
                    Source::Meta(Meta::Timestamp) => run.records.timestamp(*index).unwrap_or(now).into(),
                    Source::Meta(Meta::Stream) => self.stream.name.as_str().into(),
                    Source::Field(_) | Source::Absent => Value::Null,
                });
            }
        }
    }
}
