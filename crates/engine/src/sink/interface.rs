//! The trait for a job whose output leaves Kafka.

use std::fmt;

use tidemark_core::Batch;

/// Takes a stream's rows. Offsets are committed only after `write` succeeds, so rows can come again.
///
/// A sink makes that harmless in one of two ways: it replaces rows by their identity, or it asks for
/// [stable batches](Self::needs_stable_batches) and replaces batches by theirs. It does not retry.
pub trait Sink: Send {
    /// Connects and creates what is missing. Called before the first write, and again after each failure.
    fn open(&mut self) -> Result<(), SinkError> {
        Ok(())
    }

    /// Returns once the rows are safe, with the index and the reason of each row that this destination can
    /// never hold. Those become dead letters.
    fn write(&mut self, delivery: &Delivery<'_>) -> Result<Vec<(usize, String)>, SinkError>;

    /// If true, each delivery has an id, and one that comes again has the same id and the same rows.
    /// That costs a second commit for each batch. If false, a batch may grow while the sink is failing.
    fn needs_stable_batches(&self) -> bool {
        false
    }
}

pub struct Delivery<'a> {
    /// Never empty. Has all the stream's columns; rows of one key are in the order they were made.
    pub rows: &'a Batch,
    /// Only for a sink that needs stable batches.
    pub id: Option<&'a BatchId>,
}

/// The records of one partition from `first` up to, but not including, `end`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct BatchId {
    /// Once the topic has been made again or cut short, `~` and eight hex digits follow its name.
    pub topic: String,
    pub partition: i32,
    pub first: i64,
    pub end: i64,
}

/// Safe as a file name, and sorts by offset within a partition.
impl fmt::Display for BatchId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}-{}-{:020}-{:020}", self.topic, self.partition, self.first, self.end)
    }
}

#[derive(Debug, thiserror::Error)]
pub enum SinkError {
    /// May pass: the write is tried again with back-off, and `/readyz` gives this text meanwhile.
    #[error("{0}")]
    Transient(String),
    /// Will not pass, as with a wrong password: the job stops. The text says how to go on.
    #[error("{0}")]
    Fatal(String),
}
