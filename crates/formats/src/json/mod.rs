//! JSON records, as topics carry them.
//!
//! The general [`walk`] decides what is a good record and what is wrong with a bad one. A [`template`]
//! is learned from a good record, and decodes later records of the same shape much faster. Any record that no
//! template matches goes to the walk.

mod decoder;
mod encoder;
mod keys;
mod program;
mod scan;
mod simd;
mod target;
mod template;
mod walk;

pub use decoder::{DecodeError, JsonDecoder};
pub use encoder::JsonEncoder;
pub use scan::MAX_DEPTH;
pub(crate) use scan::is_valid;
