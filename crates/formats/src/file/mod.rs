//! Files of any supported format, as chunks of records: JSON, or the lines of a stream with a `pattern`.
//!
//! `detect` tells the format from the first bytes, and `reader` opens the file with that format's `FormatReader`.

mod avro;
mod chunk;
#[cfg(feature = "columnar")]
mod columnar;
mod csv;
mod day_order;
mod detect;
mod evidence;
mod failure;
mod format_reader;
mod input;
mod json_values;
mod lines;
mod names;
mod reader;
mod w3c;

pub use chunk::{Chunk, MAX_RECORD_BYTES, Record};
pub use format_reader::FileKind;
pub use reader::{FileError, FileReader, is_avro, is_columnar};
