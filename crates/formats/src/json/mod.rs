//! JSON records, as topics carry them.
//!
//! Decoding has two stages. The first validates the whole record and finds the wanted values, by a
//! learned [`template`] of its shape or else by the general [`walk`]. The second converts those values.

mod decoder;
mod encoder;
mod keys;
mod scan;
mod template;
mod walk;
mod window;

pub use decoder::{DecodeError, JsonDecoder};
pub use encoder::JsonEncoder;
pub use scan::MAX_DEPTH;
pub(crate) use scan::{compact, is_valid};
