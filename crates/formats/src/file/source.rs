//! The trait that each file format implements.

use super::chunk::Chunk;
use super::failure::Failure;

/// One format's way through a file. A chunk may be empty.
pub(super) trait Source: Send {
    fn next_chunk(&mut self) -> Result<Option<Chunk>, Failure>;

    fn is_csv(&self) -> bool {
        false
    }
}
