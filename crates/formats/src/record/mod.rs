//! A topic's records in every format.
//!
//! [`RecordReader`] takes a record through these stages: `translate` finds its writer's schema and makes JSON of it,
//! `envelope` unwraps it, the JSON decoder makes rows, and `outside` adds headers and computed fields.

mod connect;
mod envelope;
mod framing;
mod headers;
mod outside;
mod reader;
mod registry;
mod text;
mod translate;
mod unread;
mod writer;
mod writer_schema;

pub(crate) use envelope::wrapped_keys;
pub use framing::SCHEMA_ID_HEADER;
pub use headers::{HeaderList, Headers};
pub use reader::RecordReader;
pub use registry::{RegistryError, SchemaId, SchemaRegistry};
pub use text::is_text_lines;
pub(crate) use text::w3c_line;
pub use unread::Unread;
pub use writer::RecordWriter;
pub use writer_schema::check_schema;
