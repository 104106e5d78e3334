//! Lets a read step give its commits to the merge step of the same process, and leave the `shuffle` topic out.
//!
//! The merge step merges the rows, and writes the read step's offsets in its own transaction. It takes commits only
//! while it has every shuffle partition. Three rules keep each key's rows in order, and counted once:
//!
//! 1. The read step writes no commit itself, and answers no rebalance, until all that it handed over is committed.
//! 2. The merge step first reads the `shuffle` topic to its end, if earlier rows of that read step may lie there.
//! 3. If the merge step fails with rows that it took, the read step starts again too.

mod receiver;
mod sender;
mod shared;

pub(crate) use self::receiver::{Receiver, Taken};
pub(crate) use self::sender::{Recall, Sender};
pub use self::shared::Handover;
