//! The error of a wrong call.

/// A mistake in the command line, which exits with 2.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Usage(pub String);
