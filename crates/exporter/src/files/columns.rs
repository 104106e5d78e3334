//! What the checks on a folder need to know of a file's columns, whatever its format.

use tidemark_core::RowId;

/// A column as a reader of the file meets it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct FileColumn {
    pub name: String,
    /// In a text file, how its values are spelled; `None` if that is not known.
    pub ty: Option<String>,
}

/// The name of each column of a file, and a hash of its values in order.
pub type ColumnHashes = Vec<(String, RowId)>;

/// Adds a value to the hash of those before it.
pub fn add_to_hash(hash: &mut RowId, value: &[u8]) {
    *hash = hash.with(RowId::of_bytes(value).0);
}
