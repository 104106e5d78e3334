//! How rows and watermarks get from a job's read step to its merge step.

mod records;

pub use self::records::Piece;
pub(crate) use self::records::{ShuffleRecord, ShuffleWriter};
