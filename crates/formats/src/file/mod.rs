//! Files of any supported format, as chunks of JSON records.

mod chunk;
#[cfg(feature = "columnar")]
mod columnar;
mod csv;
mod detect;
mod evidence;
mod failure;
mod input;
mod lines;
mod names;
mod reader;
mod slashed;
mod source;
mod values;

pub use chunk::{Chunk, MAX_RECORD_BYTES, Record};
pub use reader::{FileError, FileReader, is_columnar};
