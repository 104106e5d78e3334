//! A hash index from a key to the place where it is stored, in at most 16 bytes a key.
//!
//! A library's table doubles, holds both arrays while it does, and cannot be prefetched. This one is cut
//! into shards that are resized one at a time and in small steps, so each stays 50 to 80% full.

use std::num::NonZeroU32;

use tidemark_core::prefetch;

const SHARDS: usize = 64;
const MIN_SLOTS: usize = 8;
/// How many keys ahead of its current one a loop calls [`Index::prefetch`].
pub const LOOK_AHEAD: usize = 12;

pub type Place = NonZeroU32;

pub struct Index(Box<[Shard; SHARDS]>);

/// Where a key that was not found belongs. Good until the index changes.
pub struct Vacancy(usize);

impl Index {
    pub fn new() -> Self {
        Self(Box::new(std::array::from_fn(|_| Shard { slots: vec![0; MIN_SLOTS], len: 0 })))
    }

    /// `None` if `holds_key` is true of one of the places that may hold the key.
    #[inline]
    pub fn vacancy(&self, key: u128, holds_key: impl Fn(u32) -> bool) -> Option<Vacancy> {
        let shard = &self.0[shard_of(key)];
        let mut at = shard.home(key as u32);
        loop {
            match shard.slots[at] {
                0 => return Some(Vacancy(at)),
                slot if tag_of(slot) == key as u32 && holds_key(slot as u32) => return None,
                _ => at = shard.next(at),
            }
        }
    }

    #[inline]
    pub fn fill(&mut self, Vacancy(at): Vacancy, key: u128, place: Place) {
        let shard = &mut self.0[shard_of(key)];
        shard.slots[at] = slot_of(key, place);
        shard.len += 1;
        if shard.len * 5 > shard.slots.len() * 4 {
            shard.resize(shard.len * 9 / 5);
        }
    }

    /// The key must be there.
    #[inline]
    pub fn remove(&mut self, key: u128, place: Place) {
        let shard = &mut self.0[shard_of(key)];
        shard.remove(slot_of(key, place));
        if shard.len * 2 < shard.slots.len() && shard.slots.len() > MIN_SLOTS {
            shard.resize(shard.len * 7 / 5);
        }
    }

    #[inline]
    pub fn prefetch(&self, key: u128) {
        let shard = &self.0[shard_of(key)];
        let home = shard.home(key as u32);
        // A run of full slots often crosses into the next cache line.
        prefetch(&shard.slots[home]);
        prefetch(&shard.slots[(home + 6).min(shard.slots.len() - 1)]);
    }
}

/// Linear probing. An empty slot is zero. A full one has the key's tag, which is its low 32 bits and also
/// gives its home slot, and then the key's place.
struct Shard {
    slots: Vec<u64>,
    len: usize,
}

impl Shard {
    #[inline]
    fn home(&self, tag: u32) -> usize {
        ((u64::from(tag) * self.slots.len() as u64) >> 32) as usize
    }

    #[inline]
    fn next(&self, at: usize) -> usize {
        if at + 1 == self.slots.len() { 0 } else { at + 1 }
    }

    #[inline]
    fn find(&self, tag: u32, slot: u64) -> usize {
        let mut at = self.home(tag);
        while self.slots[at] != slot {
            at = self.next(at);
        }
        at
    }

    /// Closes the gap with the slots after it, so that no marker is left behind.
    fn remove(&mut self, slot: u64) {
        let mut gap = self.find(tag_of(slot), slot);
        let mut at = self.next(gap);
        while self.slots[at] != 0 {
            // A wrapped distance is huge where it would be negative, and still compares the right way.
            if at.wrapping_sub(self.home(tag_of(self.slots[at]))) >= at.wrapping_sub(gap) {
                self.slots[gap] = self.slots[at];
                gap = at;
            }
            at = self.next(at);
        }
        self.slots[gap] = 0;
        self.len -= 1;
    }

    /// Slots keep their order at any size, so this reads and writes memory in sequence.
    fn resize(&mut self, slots: usize) {
        let old = std::mem::replace(&mut self.slots, vec![0; slots.max(MIN_SLOTS)]);
        for slot in old.into_iter().filter(|&slot| slot != 0) {
            let at = self.find(tag_of(slot), 0);
            self.slots[at] = slot;
        }
    }
}

#[inline]
fn shard_of(key: u128) -> usize {
    (key >> 32) as usize % SHARDS
}

#[inline]
fn tag_of(slot: u64) -> u32 {
    (slot >> 32) as u32
}

#[inline]
fn slot_of(key: u128, place: Place) -> u64 {
    u64::from(key as u32) << 32 | u64::from(place.get())
}
