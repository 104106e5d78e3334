//! What the two steps of a job share. It outlives both, since each starts again after a failure.

use std::sync::{Mutex, MutexGuard};
use std::task::Waker;

use tidemark_core::sync::lock;

use crate::commit::{Commit, SharedTicket};
use crate::failure::{Failure, Result};

#[derive(Default)]
pub struct Handover(Mutex<State>);

#[derive(Default)]
pub(super) struct State {
    /// Set while the merge step takes commits: the size at which it wants one.
    pub piece_bytes: Option<usize>,
    /// The merge step has had to start again, because what it took did not fit in one transaction.
    pub is_given_up: bool,
    pub offer: Option<Offer>,
    /// How many offers the merge step has taken, and not committed yet.
    pub uncommitted: usize,
    /// How often a merge step has ended with such offers.
    pub losses: u64,
    /// The read step is waiting for those offers to be committed.
    pub is_awaited: bool,
    /// The read step that made them has ended.
    pub is_orphaned: bool,
    pub needs_new_ticket: bool,
    pub read_step: Option<Waker>,
    pub merge_step: Option<Waker>,
}

pub(super) struct Offer {
    pub commit: Commit,
    pub ticket: SharedTicket,
    /// It is time to commit. Otherwise this is only a piece of a large commit.
    pub is_due: bool,
    /// Earlier rows of the same input partitions may lie in the `shuffle` topic.
    pub follows_topic: bool,
}

impl Handover {
    pub(super) fn state(&self) -> MutexGuard<'_, State> {
        lock(&self.0)
    }

    pub(crate) fn committed(&self, offers: usize) {
        let mut state = self.state();
        state.uncommitted -= offers;
        if state.uncommitted == 0 {
            state.is_orphaned = false;
            if state.is_awaited {
                wake(&state.read_step);
            }
        }
    }

    /// A rebalance of the read step's group aborts the merge step's transaction. The next try needs a new ticket.
    pub(crate) fn aborted(&self) -> Result<()> {
        let mut state = self.state();
        if state.is_orphaned {
            return Err(Failure::Transient("the read step failed before its rows were committed".to_owned()));
        }
        state.needs_new_ticket = true;
        wake(&state.read_step);
        Ok(())
    }
}

pub(super) fn wake(step: &Option<Waker>) {
    step.iter().for_each(Waker::wake_by_ref);
}
