//! Why a record gives no row.

/// Why a record is a dead letter.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct DecodeError(pub(crate) Box<str>);

macro_rules! refuse {
    ($($reason:tt)*) => { $crate::json::DecodeError(format!($($reason)*).into()) };
}
pub(crate) use refuse;

#[derive(Debug)]
pub(crate) enum Refusal {
    Bad(DecodeError),
    /// The record has several events, which `split_events` finds.
    Several,
}

impl From<DecodeError> for Refusal {
    fn from(error: DecodeError) -> Self {
        Self::Bad(error)
    }
}

impl From<Refusal> for DecodeError {
    fn from(refusal: Refusal) -> Self {
        match refusal {
            Refusal::Bad(error) => error,
            Refusal::Several => Self("the record is not a JSON object, but several values".into()),
        }
    }
}
