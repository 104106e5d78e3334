//! The trait that each file format implements.

use super::chunk::Chunk;
use super::failure::Failure;

/// Reads the records of one file in one format. A chunk may be empty; `None` is the end of the file.
pub(super) trait FormatReader: Send {
    fn next_chunk(&mut self) -> Result<Option<Chunk>, Failure>;

    fn is_csv(&self) -> bool {
        false
    }
}
