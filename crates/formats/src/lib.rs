//! Turns bytes into batches and batches into bytes: JSON records, packed rows, files as people save
//! them, and the many spellings of times and numbers.
//!
//! Every file becomes JSON records and every record goes through [`JsonDecoder`], so a file and a
//! topic give one answer. Nothing here knows Kafka, a pipeline file, a job or the clock.

mod digits;
mod file;
mod json;
mod number;
mod pack;
mod problem;
mod scalar;
mod similar_names;
mod time;

pub use file::{Chunk, FileError, FileReader, MAX_RECORD_BYTES, Record, is_columnar};
pub use json::{DecodeError, JsonDecoder, JsonEncoder, MAX_DEPTH};
pub use pack::Pack;
pub use similar_names::is_slip;
pub use time::{TimeError, parse_time};
