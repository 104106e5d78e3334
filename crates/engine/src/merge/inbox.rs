//! The shuffle records that a shard has yet to merge.

use std::collections::VecDeque;
use std::sync::Arc;

use tidemark_core::Fault;

use crate::records::{Buffer, Offset, Outgoing, Records};
use crate::shuffle::ShuffleRecord;

/// It never holds both kinds of record, since a merge step takes neither while any is waiting.
pub struct Inbox {
    fetched: VecDeque<(Offset, Vec<u8>)>,
    /// How many pieces are done of the record at the shard's offset, which may not have been fetched again yet.
    pub fetched_pieces_done: usize,
    /// Those that a read step has handed over, each with its index in the buffer.
    handed: VecDeque<(Arc<Buffer>, usize)>,
    handed_pieces_done: usize,
}

impl Inbox {
    pub fn new(fetched_pieces_done: usize) -> Self {
        Self { fetched: VecDeque::new(), fetched_pieces_done, handed: VecDeque::new(), handed_pieces_done: 0 }
    }

    pub fn push_fetched(&mut self, offset: Offset, record: &[u8]) {
        self.fetched.push_back((offset, record.to_vec()));
    }

    pub fn push_handed(&mut self, records: &Arc<Buffer>, partition: i32) {
        let own = records.iter().enumerate().filter(|(_, record)| record.partition == Some(partition));
        self.handed.extend(own.map(|(index, _)| (Arc::clone(records), index)));
    }

    pub fn is_empty(&self) -> bool {
        self.fetched.is_empty() && self.handed.is_empty()
    }

    pub fn first_offset(&self) -> Option<Offset> {
        self.fetched.front().map(|(offset, _)| *offset)
    }

    /// The next record, and how many of its pieces are done.
    pub fn first(&mut self) -> Option<(&[u8], &mut usize)> {
        match (self.fetched.front(), self.handed.front()) {
            (Some((_, record)), _) => Some((record, &mut self.fetched_pieces_done)),
            (None, Some((records, index))) => Some((records.raw(*index), &mut self.handed_pieces_done)),
            (None, None) => None,
        }
    }

    pub fn pop(&mut self) {
        if self.fetched.pop_front().is_some() {
            self.fetched_pieces_done = 0;
        } else {
            self.handed.pop_front();
            self.handed_pieces_done = 0;
        }
    }

    /// Moves what is left of the handed records to `shuffle`, to be read from the topic later.
    pub fn return_handed(&mut self, partition: i32, shuffle: &mut Buffer) -> Result<(), Fault> {
        for (records, index) in self.handed.drain(..) {
            let done = std::mem::take(&mut self.handed_pieces_done);
            let rest = ShuffleRecord::without_first(records.raw(index), done)?;
            shuffle.push(Outgoing { partition: Some(partition), value: Some(&rest), ..Outgoing::default() });
        }
        Ok(())
    }
}
