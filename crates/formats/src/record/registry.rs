//! What readers and writers need of a schema registry.

use std::fmt;
use std::sync::Arc;

use tidemark_core::{Fault, SchemaText};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum SchemaId {
    Number(u32),
    Guid(u128),
}

impl fmt::Display for SchemaId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Number(number) => number.fmt(f),
            Self::Guid(guid) => {
                let hex = format!("{guid:032x}");
                write!(f, "{}-{}-{}-{}-{}", &hex[..8], &hex[8..12], &hex[12..16], &hex[16..20], &hex[20..])
            }
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum RegistryError {
    /// It has no such schema, or one that passes a limit. The record is a dead letter.
    #[error("{0}")]
    Unusable(String),
    /// It gave no answer. The job waits.
    #[error("{0}")]
    Unavailable(String),
    /// It will give the same refusal until someone acts. The job stops.
    #[error("{0}")]
    Refused(String),
}

impl From<RegistryError> for Fault {
    fn from(error: RegistryError) -> Self {
        Self::Unavailable(error.to_string())
    }
}

pub trait SchemaRegistry: Send + Sync {
    fn schema(&self, id: SchemaId) -> Result<Arc<SchemaText>, RegistryError>;

    /// The id of this Avro schema under a subject. It is registered if it is new.
    fn register(&self, subject: &str, schema: &str) -> Result<u32, RegistryError>;
}
