//! Which stored rows a reset removes.

use tidemark_core::EventTime;
use tidemark_engine::records::{Offset, Partition};

/// The rows of a store's table that go.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Removal {
    /// The earliest event time of the rows that go. With [`EventTime::MAX`] no row goes, not even of a running
    /// total.
    pub from: EventTime,
    /// A row that was stored earlier came from records that are gone, whatever its event time.
    pub stored_since: EventTime,
    /// Whether the user has agreed to lose what cannot be rebuilt.
    pub discards_history: bool,
}

impl Removal {
    pub fn since(from: EventTime) -> Self {
        Self { from, stored_since: EventTime::MIN, discards_history: false }
    }
}

/// One job's stored dead letters and late events that go, since the job will come to their records again.
#[derive(Clone, Debug)]
pub struct Reports {
    pub job: String,
    pub from: EventTime,
    /// A dead letter of one of these topics may be the last copy of its record, so it goes only if `reread` has it.
    pub topics: Vec<String>,
    pub reread: Vec<Reread>,
}

impl Reports {
    pub fn since(job: &str, from: EventTime) -> Self {
        Self { job: job.to_owned(), from, topics: Vec::new(), reread: Vec::new() }
    }
}

/// The records of a partition that are all still there and will be read again.
#[derive(Clone, Debug)]
pub struct Reread {
    pub partition: Partition,
    pub offset: Offset,
    /// Their earliest Kafka timestamp. An earlier topic of this name had the same offsets.
    pub written: EventTime,
}
