//! JSON records, as topics carry them.
//!
//! The general path, in [`rows`], decides what is a good record and what is wrong with a bad one. A [`template`]
//! is learned from a good record, and decodes later records of the same shape much faster. Any record that no
//! template matches takes the general path.

mod decoder;
mod document;
mod encoder;
mod error;
mod events;
mod follow;
mod program;
mod rows;
mod scan;
mod simd;
mod target;
mod template;

pub use decoder::JsonDecoder;
pub(crate) use document::{Document, Nodes, Shape};
pub use encoder::{JsonEncoder, write_json_bytes};
pub use error::DecodeError;
pub(crate) use error::{Refusal, refuse};
pub use events::{MAX_PARTS, replace_members, split_events};
pub use scan::MAX_DEPTH;
pub(crate) use scan::is_valid;
pub(crate) use target::Target;
