//! Gets one partition's finished work into commits: at once if it fits, with a later commit if that has room, and
//! through a [`Spool`] if none can have.

use super::commit::{Commit, Position, Tally};
use super::head::Head;
use super::spool::{Spool, buffers};
use crate::failure::Result;
use crate::records::Outgoing;

/// A commit may have this many budgets: one of output, one of state for the input that it took, and one to spare,
/// so that spooling is rare. One record may go beyond that, since it cannot be split.
const MAX_BUDGETS: usize = 3;

/// All that a partition made up to one point of its input. It takes effect whole or not at all.
pub(super) struct Sealed {
    pub records: Commit,
    pub head: Head,
    pub tally: Tally,
    pub state_rows: u64,
}

pub(super) struct Handover {
    partition: i32,
    /// The runtime's own record, as of the last work that has taken effect.
    head: Head,
    waiting: Option<Sealed>,
    spool: Spool,
}

impl Handover {
    pub fn new(partition: i32, head: Head, spool: Spool) -> Self {
        Self { partition, head, waiting: None, spool }
    }

    /// Whether there are records that no commit has taken yet. The operator must wait for them.
    pub fn is_busy(&self) -> bool {
        self.waiting.is_some() || !self.spool.is_empty()
    }

    pub fn head(&self) -> &Head {
        &self.head
    }

    /// Only if it is not busy.
    pub fn begin(&mut self, sealed: Sealed) {
        self.waiting = Some(sealed);
    }

    /// Adds what the commit has room for. Brings the note of `position` up to date if the work takes effect.
    pub fn fill(&mut self, commit: &mut Commit, position: &mut Position, budget: usize) -> Result<()> {
        match self.waiting.take() {
            None => self.spool.send(commit, budget)?,
            Some(mut sealed) => match self.place(&mut sealed.records, commit, budget) {
                true => self.accept(sealed, commit, position),
                false => self.waiting = Some(sealed),
            },
        }
        self.head.replay = self.spool.replay();
        Ok(())
    }

    /// Says whether the records are safe once the commit is.
    fn place(&mut self, records: &mut Commit, commit: &mut Commit, budget: usize) -> bool {
        if self.spool.is_empty() {
            let (most, mut bytes) = (MAX_BUDGETS * budget, records.bytes());
            if commit.bytes() + bytes > most {
                let sizes =
                    buffers(records).map(|buffer| buffer.iter().map(|record| Outgoing::bytes(&record)).max());
                bytes -= sizes.into_iter().flatten().max().unwrap_or(0);
            }
            if bytes == 0 || commit.bytes() + bytes <= most {
                commit.saw(records.born);
                buffers(commit).into_iter().zip(buffers(records)).for_each(|(all, own)| all.take_from(own));
                return true;
            }
            if bytes <= most {
                return false;
            }
            tracing::debug!(partition = self.partition, bytes, "spreading its records over several commits");
            self.spool = Spool::new(self.partition, std::mem::take(records));
        }
        self.spool.write(commit, budget);
        self.spool.is_written()
    }

    fn accept(&mut self, sealed: Sealed, commit: &mut Commit, position: &mut Position) {
        self.head = sealed.head;
        commit.tally += sealed.tally;
        position.note.tally += sealed.tally;
        position.note.watermark = Some(self.head.watermark().0);
        position.note.state_rows = Some(sealed.state_rows);
    }
}
