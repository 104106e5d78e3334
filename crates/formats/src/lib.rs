//! Turns bytes into batches and batches into bytes: records of JSON, Avro, Protobuf and text, packed rows, files as
//! people save them, and the many spellings of times and numbers.
//!
//! Every file becomes records and every record goes through [`RecordReader`], so a file and a topic give one answer.
//! Nothing here knows Kafka, a pipeline file, a job or the clock.

mod avro;
mod binary;
mod digits;
mod file;
mod json;
mod keys;
mod number;
mod pack;
mod problem;
mod protobuf;
mod record;
mod scalar;
mod similar_names;
mod time;

pub use avro::AvroEncoder;
pub use file::{Chunk, FileError, FileKind, FileReader, MAX_RECORD_BYTES, Record, is_avro, is_columnar};
pub use json::{
    DecodeError, JsonDecoder, JsonEncoder, MAX_DEPTH, MAX_PARTS, replace_members, split_events,
    write_json_bytes,
};
pub use pack::Pack;
pub use record::{
    HeaderList, Headers, RecordReader, RecordWriter, RegistryError, SCHEMA_ID_HEADER, SchemaId,
    SchemaRegistry, Unread, check_schema, is_text_lines,
};
pub use similar_names::is_slip;
pub use time::{TimeError, parse_time};
