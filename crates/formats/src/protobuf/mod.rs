//! Protobuf's binary encoding. `protox-parse` reads the `.proto` text, and the records are walked here.

mod encode;
mod json;
#[cfg(feature = "protobuf")]
mod parse;
mod plan;
mod schema;
mod value;

pub(crate) use encode::encode;
pub(crate) use json::{Entries, write_json};
#[cfg(feature = "protobuf")]
pub(crate) use parse::parse;
pub(crate) use plan::Plan;
pub(crate) use schema::Schema;

#[cfg(not(feature = "protobuf"))]
pub(crate) fn parse(_: &tidemark_core::SchemaText) -> Result<Schema, String> {
    Err("this build cannot read Protobuf (feature `protobuf`)".to_owned())
}
