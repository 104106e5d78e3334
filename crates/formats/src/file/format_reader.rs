//! The trait that each file format implements.

use super::chunk::Chunk;
use super::failure::Failure;

/// Reads the records of one file in one format. A chunk may be empty; `None` is the end of the file.
pub(super) trait FormatReader: Send {
    fn next_chunk(&mut self) -> Result<Option<Chunk>, Failure>;

    fn kind(&self) -> FileKind {
        FileKind::Other
    }
}

/// What a file's format says of the values in its records.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum FileKind {
    /// Each value that no field declares is a string.
    Csv,
    /// The same, and one that is missing is null.
    W3c,
    /// A decimal has all its places.
    Avro,
    #[default]
    Other,
}
