//! Files of any supported format, as chunks of JSON records.
//!
//! `detect` tells the format from the first bytes, and `reader` opens the file with that format's `FormatReader`.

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

pub use chunk::{Chunk, MAX_RECORD_BYTES, Record};
pub use reader::{FileError, FileReader, is_columnar};
