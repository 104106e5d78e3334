//! A failed call on a folder, and whether trying it again can help.

#[derive(Debug, thiserror::Error)]
#[error("{message}")]
pub struct Error {
    /// Names the file and the cause.
    pub message: String,
    /// False where only the user can help, as with a refused key.
    pub is_transient: bool,
}

pub type Result<T> = std::result::Result<T, Error>;
