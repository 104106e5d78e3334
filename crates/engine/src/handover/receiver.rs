//! The merge step's end.

use std::sync::Arc;

use super::shared::{Handover, wake};
use crate::commit::{Commit, CommitNeed, ReadPart};
use crate::failure::{Failure, Result};
use crate::input::Cursors;
use crate::log::{Log, Seek};
use crate::records::{Buffer, Offset, Partition};

pub struct Receiver {
    shared: Arc<Handover>,
    catch_up: CatchUp,
    /// All but the shuffle records of the offers that were taken since the last commit.
    taken: Commit,
    is_due: bool,
}

/// What has to be read of the `shuffle` topic before the next offer is taken.
enum CatchUp {
    Unknown,
    Until(Vec<(Partition, Offset)>),
    Nothing,
}

pub enum Taken {
    Nothing,
    /// An offer is waiting for the next commit, since this one is too full for it.
    NoRoom,
    Records(Buffer),
}

impl Receiver {
    pub fn new(shared: &Arc<Handover>, log: &dyn Log) -> Self {
        shared.state().merge_step = Some(log.waker());
        Self {
            shared: Arc::clone(shared),
            catch_up: CatchUp::Unknown,
            taken: Commit::default(),
            is_due: false,
        }
    }

    /// Asks for commits in pieces of this size, or with `None` for no more.
    pub fn ask_for(&self, piece_bytes: Option<usize>) {
        let mut state = self.shared.state();
        let piece_bytes = piece_bytes.filter(|_| !state.is_given_up);
        if std::mem::replace(&mut state.piece_bytes, piece_bytes).is_some() && piece_bytes.is_none() {
            wake(&state.read_step);
        }
    }

    /// Takes the waiting offer if it has at most `room` bytes, or would be the first of its commit. Call this only
    /// when all fetched records have been merged.
    pub fn take(&mut self, room: usize, cursors: &Cursors, log: &dyn Log) -> Result<Taken> {
        if !self.has_caught_up(cursors, log)? {
            return Ok(Taken::Nothing);
        }
        let mut state = self.shared.state();
        // The read step may have changed its offer meanwhile.
        let Some(offer) = state.offer.as_ref().filter(|offer| !offer.follows_topic) else {
            return Ok(Taken::Nothing);
        };
        if self.taken.read.is_some() && self.taken.bytes() + offer.commit.bytes() > room {
            return Ok(Taken::NoRoom);
        }
        let Some(mut offer) = state.offer.take() else { return Ok(Taken::Nothing) };
        state.uncommitted += 1;
        wake(&state.read_step);
        drop(state);

        let (commit, taken) = (&mut offer.commit, &mut self.taken);
        taken.dead_letters.take_from(&mut commit.dead_letters);
        taken.late_events.take_from(&mut commit.late_events);
        taken.metadata.take_from(&mut commit.metadata);
        let read = taken.read.get_or_insert_with(|| ReadPart::new(offer.ticket, log.now()));
        // A read step commits all its partitions each time, and keeps them while an offer is uncommitted.
        read.positions = std::mem::take(&mut commit.positions);
        read.row_counts += commit.row_counts;
        read.offers += 1;
        self.is_due |= offer.is_due;
        Ok(Taken::Records(std::mem::take(&mut commit.shuffle)))
    }

    /// False too if there is no offer to take.
    fn has_caught_up(&mut self, cursors: &Cursors, log: &dyn Log) -> Result<bool> {
        let mut state = self.shared.state();
        let (is_open, is_writing) = (state.piece_bytes.is_some(), state.uncommitted > 0);
        let Some(offer) = state.offer.as_mut().filter(|_| is_open) else { return Ok(false) };
        if std::mem::take(&mut offer.follows_topic) {
            self.catch_up = CatchUp::Unknown;
        }
        drop(state);
        if matches!(self.catch_up, CatchUp::Unknown) && !is_writing {
            let ends = log.offsets(&cursors.all, Seek::End)?;
            self.catch_up = CatchUp::Until(cursors.all.iter().cloned().zip(ends).collect());
        }
        let is_read = |(partition, end): &(Partition, Offset)| {
            cursors.owned.get(partition).is_some_and(|cursor| cursor.position >= *end)
        };
        if matches!(&self.catch_up, CatchUp::Until(ends) if ends.iter().all(is_read)) {
            self.catch_up = CatchUp::Nothing;
        }
        Ok(matches!(self.catch_up, CatchUp::Nothing))
    }

    /// How soon the offers that were taken need a commit, if there are any.
    pub fn need(&self) -> Option<CommitNeed> {
        let is_due = || self.is_due || self.shared.state().is_awaited;
        self.taken.read.as_ref().map(|_| if is_due() { CommitNeed::Soon } else { CommitNeed::Later })
    }

    /// The start of the merge step's next commit. `unmerged` are the records that it has had no room for.
    pub fn begin_commit(&mut self, unmerged: Buffer) -> Commit {
        if !unmerged.is_empty() {
            self.catch_up = CatchUp::Unknown;
        }
        self.is_due = false;
        Commit { shuffle: unmerged, ..std::mem::take(&mut self.taken) }
    }

    /// For a commit that has no room for all that its offers led to. Only rows from the topic can be spread over
    /// several transactions.
    pub fn give_up(&self) -> Failure {
        self.shared.state().is_given_up = true;
        Failure::Transient(
            "its work does not fit in one transaction, so from now on its rows go through its shuffle topic"
                .to_owned(),
        )
    }
}

impl Drop for Receiver {
    fn drop(&mut self) {
        let mut state = self.shared.state();
        if std::mem::take(&mut state.uncommitted) > 0 {
            state.losses += 1;
            // Its offsets lie beyond the lost rows, so the next start must not take it.
            state.offer = None;
        }
        (state.piece_bytes, state.merge_step, state.is_orphaned) = (None, None, false);
        wake(&state.read_step);
    }
}
