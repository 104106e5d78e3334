//! Why a record gave no rows.

use std::ops::Range;

use super::registry::RegistryError;
use crate::json::DecodeError;

#[derive(Debug, PartialEq, Eq)]
pub enum Unread {
    /// It is a dead letter.
    Bad(DecodeError),
    /// It has an event at each of these places. Each is read, counted and rejected on its own.
    Several(Vec<Range<usize>>),
    /// Its schema cannot be had, which is no fault of the record. This is never `Unusable`.
    Registry(RegistryError),
}

impl From<DecodeError> for Unread {
    fn from(error: DecodeError) -> Self {
        Self::Bad(error)
    }
}

impl From<RegistryError> for Unread {
    fn from(error: RegistryError) -> Self {
        match error {
            RegistryError::Unusable(reason) => Self::Bad(DecodeError(reason.into())),
            other => Self::Registry(other),
        }
    }
}
