//! Rows that wait for the watermark, so that they can be taken in the order of event time.
//!
//! Each chunk is saved once, under `w` and its number. Under `c` is the last row that was taken.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BinaryHeap};

use tidemark_core::codec::{Put, Reader};
use tidemark_core::{Changes, EventTime, Fault, RowId};

use crate::route::Entry;

/// Sorts before `CHUNK`, so it is restored first.
const CURSOR: u8 = b'c';
const CHUNK: u8 = b'w';

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Place {
    time: EventTime,
    id: RowId,
    chunk: u64,
    offset: usize,
}

struct Chunk {
    entries: Vec<u8>,
    waiting: usize,
    is_saved: bool,
}

#[derive(Default)]
pub struct Waiting {
    order: BinaryHeap<Reverse<Place>>,
    chunks: BTreeMap<u64, Chunk>,
    next_chunk: u64,
    taken: Option<Place>,
    saved_taken: Option<Place>,
    /// Saved chunks that have been used up since the last save.
    used_up: Vec<u64>,
}

impl Waiting {
    pub fn len(&self) -> usize {
        self.order.len()
    }

    pub fn next_time(&self) -> Option<EventTime> {
        self.order.peek().map(|first| first.0.time)
    }

    /// No entry may be behind the watermark.
    pub fn add(&mut self, entries: Vec<u8>) -> Result<(), Fault> {
        self.add_chunk(self.next_chunk, entries, false)
    }

    fn add_chunk(&mut self, chunk: u64, entries: Vec<u8>, is_saved: bool) -> Result<(), Fault> {
        let (mut rest, before) = (Reader::new(&entries), self.len());
        while !rest.is_empty() {
            let offset = entries.len() - rest.rest().len();
            let Entry { time, id, .. } = Entry::read(&mut rest)?;
            let place = Place { time, id, chunk, offset };
            if !is_saved || Some(place) > self.taken {
                self.order.push(Reverse(place));
            }
        }
        self.next_chunk = chunk.saturating_add(1);
        if self.len() > before {
            self.chunks.insert(chunk, Chunk { entries, waiting: self.len() - before, is_saved });
        }
        Ok(())
    }

    /// Hands the earliest row to `take`.
    pub fn pop(&mut self, take: impl FnOnce(&Entry<'_>)) -> Result<(), Fault> {
        let Some(Reverse(place)) = self.order.pop() else { return Ok(()) };
        let chunk = self.chunks.get_mut(&place.chunk).expect("a chunk stays while a row of it waits");
        take(&Entry::read(&mut Reader::new(&chunk.entries[place.offset..]))?);
        self.taken = Some(place);
        chunk.waiting -= 1;
        if chunk.waiting == 0 {
            self.used_up.extend(chunk.is_saved.then_some(place.chunk));
            self.chunks.remove(&place.chunk);
        }
        Ok(())
    }

    pub fn save(&mut self, changes: &mut Changes) {
        let key = |number: u64| [&[CHUNK], &number.to_be_bytes()[..]].concat();
        self.used_up.drain(..).for_each(|number| changes.delete(key(number)));
        for (&number, chunk) in self.chunks.iter_mut().rev().take_while(|(_, chunk)| !chunk.is_saved) {
            changes.put(key(number), chunk.entries.clone());
            chunk.is_saved = true;
        }
        if let Some(Place { time, id, chunk, offset }) = self.taken.filter(|_| self.taken != self.saved_taken)
        {
            let mut cursor = Vec::new();
            cursor.put_time(time);
            cursor.put_id(id);
            cursor.put_u64(chunk);
            cursor.put_usize(offset);
            changes.put(vec![CURSOR], cursor);
            self.saved_taken = self.taken;
        }
    }

    pub fn restore(&mut self, key: &[u8], value: &[u8]) -> Result<(), Fault> {
        let (mut key, mut from) = (Reader::new(key), Reader::new(value));
        match key.u8()? {
            CHUNK => self.add_chunk(u64::from_be_bytes(key.array()?), value.to_vec(), true),
            CURSOR => {
                self.taken = Some(Place {
                    time: from.time()?,
                    id: from.id()?,
                    chunk: from.u64()?,
                    offset: from.usize()?,
                });
                self.saved_taken = self.taken;
                Ok(())
            }
            _ => Err(Fault::Damaged("an entry of a custom job's saved state is of an unknown kind")),
        }
    }
}
