//! Opens a file with the reader of its format.

use std::io::Read;

use tidemark_core::ReadSpec;

use super::chunk::Chunk;
#[cfg(feature = "columnar")]
use super::columnar;
use super::day_order::DayOrderResolver;
use super::detect::{self, Layout};
use super::failure::Failure;
use super::format_reader::{FileKind, FormatReader};
use super::input::Input;
use super::{avro, csv, json_values, lines, w3c};

/// Why a file cannot be read any further. A bad record is no such error.
#[derive(Debug, thiserror::Error)]
#[error("{name}: {failure}")]
pub struct FileError {
    name: String,
    failure: Failure,
}

impl FileError {
    /// Whether the source failed to give its bytes, so that another try may succeed.
    pub fn is_io(&self) -> bool {
        use std::io::ErrorKind::{InvalidData, InvalidInput, UnexpectedEof};
        matches!(&self.failure, Failure::Io(error) if !matches!(error.kind(), InvalidData | InvalidInput | UnexpectedEof))
    }
}

/// Reads JSON Lines, JSON, CSV, logs, plain text, Avro, Parquet or ORC, with or without gzip.
pub struct FileReader {
    name: String,
    source: Box<dyn FormatReader>,
}

impl FileReader {
    /// The content decides the format. `name` is for messages, and its ending breaks a tie.
    ///
    /// With no fields in `spec`, a CSV file's header is found by its shape and every cell is a string.
    pub fn open(read: Box<dyn Read + Send>, name: &str, spec: &ReadSpec) -> Result<Self, FileError> {
        let name = name.to_owned();
        match open_format(read, &name, spec) {
            Ok(source) => Ok(Self { name, source }),
            Err(failure) => Err(FileError { name, failure }),
        }
    }

    /// As `open`, for a caller that cannot take back the records of a file that turns out to be damaged.
    ///
    /// gzip has its checksum at the end, so such a file is first read through, and then opened `again`.
    pub fn open_verified(
        read: Box<dyn Read + Send>,
        again: impl FnOnce() -> std::io::Result<Box<dyn Read + Send>>,
        name: &str,
        spec: &ReadSpec,
    ) -> Result<Self, FileError> {
        let verified = Input::new(read).and_then(|input| -> std::io::Result<Box<dyn Read + Send>> {
            if !input.is_gzip() {
                return Ok(Box::new(input.into_read()));
            }
            std::io::copy(&mut input.unzipped()?.into_read(), &mut std::io::sink())?;
            again()
        });
        Self::open(
            verified.map_err(|error| FileError { name: name.to_owned(), failure: error.into() })?,
            name,
            spec,
        )
    }

    pub fn is_csv(&self) -> bool {
        self.kind() == FileKind::Csv
    }

    pub fn kind(&self) -> FileKind {
        self.source.kind()
    }

    /// The next records, at least one, or `None` at the end of the file.
    pub fn next_chunk(&mut self) -> Result<Option<Chunk>, FileError> {
        loop {
            match self.source.next_chunk() {
                Ok(Some(chunk)) if chunk.is_empty() => {}
                other => return other.map_err(|failure| FileError { name: self.name.clone(), failure }),
            }
        }
    }
}

/// Whether a file that starts so is Parquet or ORC.
pub fn is_columnar(start: &[u8]) -> bool {
    detect::columnar(start).is_some()
}

/// Whether a file that starts so is an Avro container.
pub fn is_avro(start: &[u8]) -> bool {
    start.starts_with(avro::MAGIC)
}

fn open_format(
    read: Box<dyn Read + Send>,
    name: &str,
    spec: &ReadSpec,
) -> Result<Box<dyn FormatReader>, Failure> {
    let input = Input::new(read)?.unzipped()?;
    if let Some(kind) = detect::columnar(input.bytes()) {
        #[cfg(feature = "columnar")]
        return Ok(Box::new(columnar::ColumnarFile::new(input.into_read(), kind, spec)?));
        #[cfg(not(feature = "columnar"))]
        return Err(Failure::Content(format!(
            "is {kind}, which this build cannot read (feature `columnar`)"
        )));
    }
    if is_avro(input.bytes()) {
        return Ok(Box::new(avro::AvroFile::new(input, spec)?));
    }
    detect::refuse_binary(input.bytes())?;
    let input = input.into_utf8(spec.encoding.as_deref())?;
    Ok(match detect::layout(input.bytes(), name, spec) {
        Layout::JsonLines => Box::new(DayOrderResolver::new(lines::Lines::json(input), spec)),
        Layout::Lines => Box::new(lines::Lines::json(input)),
        Layout::W3c => Box::new(w3c::W3cLog::new(input, spec)),
        Layout::Text(key) => Box::new(lines::Lines::text(input, key)),
        Layout::JsonValues => Box::new(DayOrderResolver::new(json_values::JsonValues::new(input), spec)),
        Layout::Csv => Box::new(csv::Csv::new(input, spec)?),
    })
}
