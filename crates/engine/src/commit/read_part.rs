//! The offsets of a read step, in a commit of the merge step that it has [handed its rows](crate::handover) to.

use std::any::Any;
use std::sync::{Arc, Mutex};

use tidemark_core::EventTime;
use tidemark_core::sync::lock;

use super::position::Position;
use super::row_counts::RowCounts;
use crate::records::Partition;

/// Proof that a step is in its group, with which another step can commit its offsets. Only the log can read it.
pub type Ticket = Arc<dyn Any + Send + Sync>;

/// The newest ticket of one read step.
#[derive(Clone, Debug, Default)]
pub struct SharedTicket(Arc<Mutex<Option<Ticket>>>);

impl SharedTicket {
    pub(crate) fn set(&self, ticket: Ticket) {
        *lock(&self.0) = Some(ticket);
    }

    /// `None` if another kind of log made it.
    pub fn get<T: Any + Send + Sync>(&self) -> Option<Arc<T>> {
        lock(&self.0).clone()?.downcast().ok()
    }
}

#[derive(Debug)]
pub struct ReadPart {
    pub positions: Vec<(Partition, Position)>,
    pub ticket: SharedTicket,
    pub(crate) row_counts: RowCounts,
    /// How many of the read step's commits this stands for, and when the first was taken.
    pub(crate) offers: usize,
    pub(crate) began: EventTime,
}

impl ReadPart {
    pub(crate) fn new(ticket: SharedTicket, began: EventTime) -> Self {
        Self { positions: Vec::new(), ticket, row_counts: RowCounts::default(), offers: 0, began }
    }
}
