//! What a transaction writes, when a step commits, and how large a commit may be.

mod budget;
mod contents;
mod position;
mod read_part;
mod row_counts;
mod trigger;

pub use self::budget::{CommitBudget, TRANSACTION_TIMEOUT, transaction_timeout};
pub use self::contents::Commit;
pub(crate) use self::position::Gap;
pub use self::position::{OffsetMetadata, Position};
pub use self::read_part::{ReadPart, SharedTicket, Ticket};
pub use self::row_counts::RowCounts;
pub(crate) use self::trigger::{CommitNeed, CommitTrigger, Unread};
