//! Everything that talks to Kafka.

mod admin;
mod cluster;
mod compaction;
mod config;
mod deadline;
mod describe;
mod in_memory;
mod inspect;
mod instance;
mod lanes;
mod limits;
mod member;
mod orphans;
mod produce;
mod queue;
mod reader;
mod throttling;
mod upgrade;
mod watch;
mod waves;
mod writer;

pub use self::cluster::{Cluster, Group};
pub use self::in_memory::InMemory;
pub use self::instance::Instance;
pub(crate) use self::member::Member;
pub(crate) use self::orphans::Orphans;
pub use self::produce::{Publisher, Transaction, Transactor};
pub use self::reader::Reader;
pub use self::throttling::is_throttled;
pub(crate) use self::watch::FENCED;
pub use crate::step::log::{Outcome, Seek};

/// How long a request may take before it counts as a transient failure.
const TIMEOUT: std::time::Duration = std::time::Duration::from_secs(15);

/// How long to wait for another's transaction: its time-out, and the broker's round that notices it.
const TRANSACTION_PATIENCE: std::time::Duration = std::time::Duration::from_secs(40);
