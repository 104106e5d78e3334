//! What Avro and Protobuf have in common.
//!
//! Each is read in two ways. The general path writes a record as JSON, without the values that no job reads, and so
//! gives it JSON's rules and messages. A plan is compiled from the writer's schema for fields that plain keys lead
//! to, and fills their columns at once. Any record that a plan cannot take goes the general path.

mod input;
mod logical;
mod scalar;
mod wanted;
pub(crate) mod window;
mod wire;

pub(crate) use input::JsonInput;
pub(crate) use logical::Logical;
pub(crate) use scalar::{Scalar, short_units};
pub(crate) use wanted::Wanted;
pub(crate) use wire::{Malformed, Wire, Work, put_bytes, put_varint, put_zigzag, shortest};
