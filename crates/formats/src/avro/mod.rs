//! Avro's binary encoding.
//!
//! Avro libraries build a tree of values for each record, or Arrow's columns for a fixed set of fields. Neither can
//! skip to a path or refuse one record of a batch, so the schema is parsed and walked here.

mod datum;
mod encode;
mod plan;
mod rows;
mod schema;

pub(crate) use datum::Datum;
pub(crate) use encode::encode;
pub(crate) use plan::Plan;
pub use rows::AvroEncoder;
pub(crate) use schema::Schema;
