//! The read step's end.

use std::sync::Arc;

use super::shared::{Handover, Offer, wake};
use crate::commit::{Commit, SharedTicket};
use crate::failure::{Failure, Result};
use crate::log::Log;

pub struct Sender {
    shared: Arc<Handover>,
    ticket: SharedTicket,
    /// Set from an offer until the next recall: how many losses there had been before that offer.
    losses: Option<u64>,
    /// The last offer was only a piece, so a commit is still to come.
    owes_commit: bool,
}

pub enum Recall {
    /// The merge step has yet to commit what it took.
    Waiting,
    /// It did not take this, so the read step must write it.
    Returned(Box<Commit>),
    Done,
}

impl Sender {
    pub fn new(shared: &Arc<Handover>, log: &dyn Log) -> Self {
        shared.state().read_step = Some(log.waker());
        Self { shared: Arc::clone(shared), ticket: SharedTicket::default(), losses: None, owes_commit: false }
    }

    /// The size at which the merge step wants a commit, if it takes them now.
    pub fn poll(&mut self, log: &dyn Log) -> Result<Option<usize>> {
        let mut state = self.shared.state();
        self.check(state.losses)?;
        let (piece_bytes, is_stale) = (state.piece_bytes, std::mem::take(&mut state.needs_new_ticket));
        drop(state);
        if is_stale && self.losses.is_some() {
            self.ticket.set(log.ticket()?);
        }
        Ok(piece_bytes)
    }

    /// Whether the last offer is still waiting to be taken.
    pub fn is_busy(&self) -> bool {
        self.shared.state().offer.is_some()
    }

    pub fn owes_commit(&self) -> bool {
        self.owes_commit
    }

    /// Call this only when it is not busy, and the read step is writing no commit itself.
    pub fn offer(&mut self, commit: Commit, is_due: bool, log: &dyn Log) -> Result<()> {
        self.owes_commit = !is_due;
        if commit.positions.is_empty() {
            return Ok(());
        }
        self.ticket.set(log.ticket()?);
        let mut state = self.shared.state();
        self.check(state.losses)?;
        let follows_topic = self.losses.replace(state.losses).is_none();
        state.offer = Some(Offer { commit, ticket: self.ticket.clone(), is_due, follows_topic });
        state.is_awaited = false;
        wake(&state.merge_step);
        Ok(())
    }

    /// Asks for all offers back, committed or not taken. It also waits for those of the step's last start.
    pub fn recall(&mut self) -> Result<Recall> {
        let mut state = self.shared.state();
        self.check(state.losses)?;
        if state.uncommitted > 0 {
            if !std::mem::replace(&mut state.is_awaited, true) {
                wake(&state.merge_step);
            }
            return Ok(Recall::Waiting);
        }
        (self.losses, self.owes_commit) = (None, false);
        Ok(state.offer.take().map_or(Recall::Done, |offer| Recall::Returned(offer.commit.into())))
    }

    fn check(&self, losses: u64) -> Result<()> {
        if self.losses.is_some_and(|before| before != losses) {
            return Err(Failure::Transient("the merge step failed before it had committed".to_owned()));
        }
        Ok(())
    }
}

impl Drop for Sender {
    /// The merge step may still get its rows committed with the last ticket, and so keep its state.
    fn drop(&mut self) {
        let mut state = self.shared.state();
        (state.offer, state.read_step) = (None, None);
        (state.is_awaited, state.is_orphaned) = (true, state.uncommitted > 0);
        wake(&state.merge_step);
    }
}
