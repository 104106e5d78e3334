//! A step's input partitions: which it reads, how far it has come, and whether any record has gone missing.

mod cursors;
mod end;
mod gaps;
mod history;
mod identity;
mod subscription;

pub(crate) use self::cursors::{Cursor, Cursors};
pub use self::end::{Done, InputEnd, TopicWriter};
pub(crate) use self::gaps::{bridge_gap, deleted_topic, on_data_loss};
pub use self::history::OffsetReuse;
pub use self::history::{History, LastRecord, PartitionInfo, TopicId};
pub(crate) use self::subscription::Inputs;
