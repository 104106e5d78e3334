//! The environment, as an argument, so that a caller can check a file with variables of its own.

/// Looks up an environment variable.
pub type Env<'a> = &'a dyn Fn(&str) -> Option<String>;
