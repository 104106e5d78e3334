//! What stops the reading of a file. `FileError` adds the file's name.

pub(super) const NOT_UTF8: &str =
    "the text is not UTF-8; set `encoding` to its code page, such as \"windows-1252\"";

#[derive(Debug, thiserror::Error)]
pub(super) enum Failure {
    #[error("cannot be read: {0}")]
    Io(#[from] std::io::Error),
    #[error("{0}")]
    Content(String),
    #[error("line {0}: {1}")]
    Line(u64, String),
}
