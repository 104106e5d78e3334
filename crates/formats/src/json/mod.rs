//! JSON records, as topics carry them.
//!
//! The general [`walk`] decides what is a good record and what is wrong with a bad one. A [`template`]
//! learned from a good record takes the next ones of its shape, and leaves to the walk all that it doubts.

mod decoder;
mod encoder;
mod keys;
mod program;
mod scan;
mod target;
mod template;
mod walk;
mod window;

pub use decoder::{DecodeError, JsonDecoder};
pub use encoder::JsonEncoder;
pub use scan::MAX_DEPTH;
pub(crate) use scan::{compact, is_valid};
