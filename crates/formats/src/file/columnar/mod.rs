//! Parquet and ORC, by way of Arrow.

mod json;
mod open;

use std::io::{Read, Seek, Write};
use std::panic::{AssertUnwindSafe, catch_unwind};

use arrow_array::RecordBatch;
use jiff::tz::TimeZone;
use tidemark_core::ReadSpec;

use self::json::Writer;
use self::open::Opened;
use super::chunk::{CHUNK_BYTES, Chunk, MAX_RECORD_BYTES};
use super::detect::Columnar;
use super::failure::Failure;
use super::format_reader::FormatReader;
use super::names;

/// Both formats are read from their end, so a larger file is first copied to a temporary one.
const IN_MEMORY_BYTES: u64 = 32 << 20;

pub(super) struct ColumnarFile {
    kind: Columnar,
    file: Opened,
    /// What is left of the last batch.
    rest: RecordBatch,
    keys: Vec<String>,
    zone: TimeZone,
    rows: u64,
}

impl ColumnarFile {
    pub fn new(mut read: impl Read, kind: Columnar, spec: &ReadSpec) -> Result<Self, Failure> {
        let mut start = Vec::new();
        let file = if (read.by_ref().take(IN_MEMORY_BYTES).read_to_end(&mut start)? as u64) < IN_MEMORY_BYTES
        {
            open(bytes::Bytes::from(start), kind)?
        } else {
            let mut file = tempfile::tempfile()?;
            file.write_all(&start)?;
            std::io::copy(&mut read, &mut file)?;
            file.rewind()?;
            open(file, kind)?
        };
        let names: Vec<_> = file.fields.iter().map(|field| field.name().clone()).collect();
        let keys = names::bind(&names, spec)?.into_iter().map(|binding| binding.key).collect();
        let rest = RecordBatch::new_empty(file.batches.schema());
        Ok(Self { kind, file, rest, keys, zone: spec.timezone.clone(), rows: 0 })
    }
}

fn open<F>(file: F, kind: Columnar) -> Result<Opened, Failure>
where
    F: parquet::file::reader::ChunkReader + orc_rust::reader::ChunkReader + 'static,
{
    catching_panics(kind, || match kind {
        Columnar::Parquet => open::parquet(file),
        Columnar::Orc => open::orc(file),
    })
}

fn damaged(kind: Columnar, cause: impl std::fmt::Display) -> Failure {
    Failure::Content(format!("is damaged or unfinished {kind}: {cause}"))
}

/// Both libraries panic on some damaged files.
fn catching_panics<T, E: ToString>(
    kind: Columnar,
    read: impl FnOnce() -> Result<T, E>,
) -> Result<T, Failure> {
    let result = catch_unwind(AssertUnwindSafe(read)).map_err(|_| damaged(kind, "its reader gave up"))?;
    result.map_err(|error| damaged(kind, error.to_string()))
}

impl FormatReader for ColumnarFile {
    fn next_chunk(&mut self) -> Result<Option<Chunk>, Failure> {
        if self.rest.num_rows() == 0 {
            let Some(batch) = catching_panics(self.kind, || self.file.batches.next().transpose())? else {
                if self.rows < self.file.rows {
                    let (found, stated) = (self.rows, self.file.rows);
                    return Err(damaged(
                        self.kind,
                        format!("it has {found} of the {stated} rows that it states"),
                    ));
                }
                return Ok(None);
            };
            self.rest = batch;
        }
        let (mut chunk, mut json) = (Chunk::default(), Vec::new());
        while chunk.len() < self.rest.num_rows() && chunk.bytes() < CHUNK_BYTES {
            self.rows += 1;
            json.clear();
            let columns = self.rest.columns().iter().zip(&self.file.fields);
            let columns = columns.map(|(column, field)| (column.as_ref(), field.data_type()));
            let members = self.keys.iter().zip(columns).map(|(key, column)| (key, column, chunk.len()));
            let time_zone = self.file.zone.as_ref().unwrap_or(&self.zone);
            Writer { out: &mut json, date_zone: &self.zone, time_zone }.object(members);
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
