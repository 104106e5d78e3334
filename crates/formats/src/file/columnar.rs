//! Parquet and ORC, by way of Arrow.

use std::io::{Read, Seek, Write};
use std::panic::{AssertUnwindSafe, catch_unwind};

use arrow_array::cast::AsArray;
use arrow_array::types::*;
use arrow_array::{Array, RecordBatch, RecordBatchReader};
use arrow_schema::{DataType, TimeUnit};
use jiff::tz::{Offset, TimeZone};
use parquet::arrow::arrow_reader::{ArrowReaderOptions, ParquetRecordBatchReaderBuilder};
use tidemark_core::{EventTime, ReadSpec, write_json_string};

use super::detect::Columnar;
use super::{CHUNK_BYTES, Chunk, Failure, MAX_RECORD_BYTES, Source, names};

/// Both formats are read from their end, so a larger file is first copied to a temporary one.
const IN_MEMORY_BYTES: u64 = 32 << 20;
const BATCH_ROWS: usize = 1024;

type Batches = Box<dyn RecordBatchReader + Send>;

pub(super) struct Table {
    kind: Columnar,
    batches: Batches,
    /// What is left of the last batch.
    rest: RecordBatch,
    keys: Vec<String>,
    zone: TimeZone,
    rows: u64,
}

impl Table {
    pub fn new(mut read: impl Read, kind: Columnar, spec: &ReadSpec) -> Result<Self, Failure> {
        let mut start = Vec::new();
        let batches =
            if (read.by_ref().take(IN_MEMORY_BYTES).read_to_end(&mut start)? as u64) < IN_MEMORY_BYTES {
                open(bytes::Bytes::from(start), kind)?
            } else {
                let mut file = tempfile::tempfile()?;
                file.write_all(&start)?;
                std::io::copy(&mut read, &mut file)?;
                file.rewind()?;
                open(file, kind)?
            };
        let schema = batches.schema();
        let names: Vec<_> = schema.fields().iter().map(|field| field.name().clone()).collect();
        let keys = names::bind(&names, spec)?.into_iter().map(|binding| binding.key).collect();
        let rest = RecordBatch::new_empty(schema);
        Ok(Self { kind, batches, rest, keys, zone: spec.timezone.clone(), rows: 0 })
    }
}

fn open<F>(file: F, kind: Columnar) -> Result<Batches, Failure>
where
    F: parquet::file::reader::ChunkReader + orc_rust::reader::ChunkReader + 'static,
{
    guarded(kind, || -> Result<Batches, Box<dyn std::error::Error>> {
        Ok(match kind {
            Columnar::Parquet => {
                // Parquet's own types are few; a writer's Arrow schema would bring in many more.
                let options = ArrowReaderOptions::new().with_skip_arrow_metadata(true);
                let builder = ParquetRecordBatchReaderBuilder::try_new_with_options(file, options)?;
                Box::new(builder.with_batch_size(BATCH_ROWS).build()?)
            }
            Columnar::Orc => {
                Box::new(orc_rust::ArrowReaderBuilder::try_new(file)?.with_batch_size(BATCH_ROWS).build())
            }
        })
    })
}

/// Both libraries panic on some damaged files.
fn guarded<T, E: ToString>(kind: Columnar, read: impl FnOnce() -> Result<T, E>) -> Result<T, Failure> {
    let damaged = |cause: String| Failure::Content(format!("is damaged or unfinished {kind}: {cause}"));
    let result = catch_unwind(AssertUnwindSafe(read)).map_err(|_| damaged("its reader gave up".into()))?;
    result.map_err(|error| damaged(error.to_string()))
}

impl Source for Table {
    fn next_chunk(&mut self) -> Result<Option<Chunk>, Failure> {
        if self.rest.num_rows() == 0 {
            let Some(batch) = guarded(self.kind, || self.batches.next().transpose())? else {
                return Ok(None);
            };
            self.rest = batch;
        }
        let (mut chunk, mut json) = (Chunk::default(), Vec::new());
        while chunk.len() < self.rest.num_rows() && chunk.bytes() < CHUNK_BYTES {
            self.rows += 1;
            json.clear();
            let members = self.keys.iter().zip(self.rest.columns());
            let members = members.map(|(key, column)| (key.as_str(), column.as_ref(), chunk.len()));
            Writer { out: &mut json, zone: &self.zone }.object(members);
            if json.len() > MAX_RECORD_BYTES {
                chunk.push_too_long(self.rows, &json);
            } else {
                chunk.push(self.rows, &[], |out| out.write_all(&json).map_err(|error| error.to_string()));
            }
        }
        self.rest = self.rest.slice(chunk.len(), self.rest.num_rows() - chunk.len());
        Ok(Some(chunk))
    }
}

struct Writer<'a> {
    out: &'a mut Vec<u8>,
    zone: &'a TimeZone,
}

impl Writer<'_> {
    fn object<'a>(&mut self, members: impl Iterator<Item = (impl AsRef<str>, &'a dyn Array, usize)>) {
        self.joined(*b"{}", members, |writer, (key, array, row)| {
            write_json_string(key.as_ref(), writer.out);
            writer.out.push(b':');
            writer.value(array, row);
        });
    }

    fn joined<T>(
        &mut self,
        [open, close]: [u8; 2],
        items: impl Iterator<Item = T>,
        write: impl Fn(&mut Self, T),
    ) {
        self.out.push(open);
        for (at, item) in items.enumerate() {
            self.out.extend((at > 0).then_some(b','));
            write(self, item);
        }
        self.out.push(close);
    }

    fn value(&mut self, array: &dyn Array, row: usize) {
        macro_rules! at {
            ($type:ty) => {
                array.as_primitive::<$type>().value(row)
            };
        }
        match array.data_type() {
            _ if array.is_null(row) => self.plain("null"),
            DataType::Null => self.plain("null"),
            DataType::Boolean => self.plain(array.as_boolean().value(row)),
            DataType::Int8 => self.plain(at!(Int8Type)),
            DataType::Int16 => self.plain(at!(Int16Type)),
            DataType::Int32 => self.plain(at!(Int32Type)),
            DataType::Int64 => self.plain(at!(Int64Type)),
            DataType::UInt8 => self.plain(at!(UInt8Type)),
            DataType::UInt16 => self.plain(at!(UInt16Type)),
            DataType::UInt32 => self.plain(at!(UInt32Type)),
            DataType::UInt64 => self.plain(at!(UInt64Type)),
            DataType::Float16 => self.float(at!(Float16Type).to_f32()),
            DataType::Float32 => self.float(at!(Float32Type)),
            DataType::Float64 => self.float(at!(Float64Type)),
            DataType::Decimal128(..) => {
                self.plain(array.as_primitive::<Decimal128Type>().value_as_string(row))
            }
            DataType::Decimal256(..) => {
                self.plain(array.as_primitive::<Decimal256Type>().value_as_string(row))
            }
            DataType::Utf8 => write_json_string(array.as_string::<i32>().value(row), self.out),
            DataType::Binary => self.binary(array.as_binary::<i32>().value(row)),
            DataType::FixedSizeBinary(_) => self.binary(array.as_fixed_size_binary().value(row)),
            DataType::Date32 => self.time(i64::from(at!(Date32Type)).saturating_mul(86_400_000_000), true),
            DataType::Timestamp(unit, zone) => {
                let micros = match unit {
                    TimeUnit::Second => at!(TimestampSecondType).saturating_mul(1_000_000),
                    TimeUnit::Millisecond => at!(TimestampMillisecondType).saturating_mul(1000),
                    TimeUnit::Microsecond => at!(TimestampMicrosecondType),
                    TimeUnit::Nanosecond => at!(TimestampNanosecondType).div_euclid(1000),
                };
                self.time(micros, zone.is_none());
            }
            DataType::List(_) => {
                let items = array.as_list::<i32>().value(row);
                self.joined(*b"[]", 0..items.len(), |writer, item| writer.value(&items, item));
            }
            DataType::Struct(fields) => {
                let members = fields.iter().zip(array.as_struct().columns());
                self.object(members.map(|(field, column)| (field.name(), column.as_ref(), row)));
            }
            DataType::Map(..) => {
                let entries = array.as_map().value(row);
                let key = |entry| {
                    let mut key = Vec::new();
                    Writer { out: &mut key, zone: self.zone }.value(entries.column(0), entry);
                    serde_json::from_slice(&key)
                        .unwrap_or_else(|_| String::from_utf8_lossy(&key).into_owned())
                };
                let keys: Vec<String> = (0..entries.len()).map(key).collect();
                self.object(
                    keys.iter().enumerate().map(|(entry, key)| (key, entries.column(1).as_ref(), entry)),
                );
            }
            // No scalar field takes an object, so a job that wants this column says why it cannot have it.
            other => self.plain(serde_json::json!({ "unsupported_type": other.to_string() })),
        }
    }

    fn plain(&mut self, value: impl std::fmt::Display) {
        write!(self.out, "{value}").expect("a Vec takes every write");
    }

    /// The shortest digits that name it, so that a single's 0.1 stays 0.1.
    fn float(&mut self, number: impl Into<f64> + Copy + std::fmt::Debug) {
        let quote = if number.into().is_finite() { "" } else { "\"" };
        self.plain(format_args!("{quote}{number:?}{quote}"));
    }

    /// Old writers store text as bytes. Other bytes become hexadecimal.
    fn binary(&mut self, bytes: &[u8]) {
        match str::from_utf8(bytes) {
            Ok(text) => write_json_string(text, self.out),
            Err(_) => write_json_string(
                &bytes.iter().map(|byte| format!("{byte:02x}")).collect::<String>(),
                self.out,
            ),
        }
    }

    fn time(&mut self, micros: i64, local: bool) {
        let in_zone = || {
            let civil = Offset::UTC.to_datetime(jiff::Timestamp::from_microsecond(micros).ok()?);
            crate::time::local_micros(civil, self.zone).ok()
        };
        let time = EventTime(local.then(in_zone).flatten().unwrap_or(micros));
        tidemark_core::Value::Timestamp(time).write_json(self.out);
    }
}
