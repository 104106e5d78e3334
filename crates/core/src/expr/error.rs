//! The error of an expression on one row.

use std::fmt;

use crate::Value;

/// Why an expression failed on one row. The text names the value.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct EvalError(pub String);

pub(super) type Evaluated<'a> = Result<Value<'a>, EvalError>;

/// A value as a message quotes it, cut short: the dead letter has the whole record.
pub(super) struct Quoted<'a>(pub &'a Value<'a>);

impl fmt::Display for Quoted<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.0.as_str() {
            Some(text) => write!(f, "'{}'", crate::text::quote(text)),
            None => self.0.fmt(f),
        }
    }
}
