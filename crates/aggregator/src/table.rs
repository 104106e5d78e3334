//! The first step's partial results, found by pane and group.

use std::hash::{BuildHasher, Hasher};
use std::ops::Range;

use foldhash::fast::RandomState;
use hashbrown::HashTable;
use tidemark_core::codec::Put;
use tidemark_core::{EventTime, RowId, Shuffle};

use crate::accumulate::{Cells, SKIP};
use crate::entry::{Body, Head};
use crate::grid::Bounds;
use crate::operand::View;
use crate::spec::Spec;
use crate::word;

struct Slot {
    first: EventTime,
    last: EventTime,
    rows: u64,
    /// Where its key ends in `keys`.
    key_end: usize,
}

pub struct Table {
    pub cells: Cells,
    /// Words for each slot: its pane, then each `by` column.
    width: usize,
    words: Vec<u128>,
    index: HashTable<u32>,
    hasher: RandomState,
    slots: Vec<Slot>,
    keys: Vec<u8>,
    /// The rows that travel alone, by rising slot.
    loners: Vec<(u32, RowId, String)>,
    loner_bytes: usize,
    /// The last pane seen, which the next row is most likely in.
    pane: Bounds,
    /// The words of the rows at hand.
    probes: Vec<u128>,
}

impl Table {
    pub fn new(spec: &Spec) -> Self {
        Self {
            cells: Cells::new(&spec.layout),
            width: 1 + spec.plan().by.len(),
            words: Vec::new(),
            index: HashTable::new(),
            hasher: RandomState::default(),
            slots: Vec::new(),
            keys: Vec::new(),
            loners: Vec::new(),
            loner_bytes: 0,
            pane: Bounds::EMPTY,
            probes: Vec::new(),
        }
    }

    pub fn len(&self) -> usize {
        self.slots.len()
    }

    pub fn text_bytes(&self) -> usize {
        self.keys.len() + self.loner_bytes
    }

    /// Gives a slot to each of the block's `rows` that is not out. `times` and `slots` are those of `rows`.
    ///
    /// `alone` is asked of the rows behind the watermark. It gives the identity and JSON of one that must
    /// have a slot to itself.
    pub fn assign(
        &mut self,
        spec: &Spec,
        (by, rows): (&[View<'_>], Range<usize>),
        (times, watermark): (&[EventTime], EventTime),
        slots: &mut [u32],
        alone: impl Fn(usize) -> Option<(RowId, String)>,
    ) {
        let probes = self.probe(spec, by, &rows, times);
        for (((probe, slot), time), row) in probes.chunks_exact(self.width).zip(slots).zip(times).zip(rows) {
            if *slot == SKIP {
                continue;
            }
            if let Some((id, json)) = (*time < watermark).then(|| alone(row)).flatten() {
                *slot = self.open(probe, *time, by, row);
                self.loner_bytes += json.len();
                self.loners.push((*slot, id, json));
            } else {
                let hash = hash(&self.hasher, probe);
                let found =
                    self.index.find(hash, |slot| same(words_of(&self.words, self.width, *slot), probe));
                *slot = found.copied().unwrap_or_else(|| self.insert(hash, probe, *time, by, row));
            }
            let slot = &mut self.slots[*slot as usize];
            (slot.first, slot.last, slot.rows) = (slot.first.min(*time), slot.last.max(*time), slot.rows + 1);
        }
        self.probes = probes;
        self.cells.reach(self.slots.len());
    }

    fn probe(&mut self, spec: &Spec, by: &[View<'_>], rows: &Range<usize>, times: &[EventTime]) -> Vec<u128> {
        let mut probes = std::mem::take(&mut self.probes);
        probes.resize(rows.len() * self.width, 0);
        for (probe, time) in probes.chunks_exact_mut(self.width).zip(times) {
            if !self.pane.contains(*time) {
                self.pane = spec.grid.pane(*time);
            }
            probe[0] = u128::from(self.pane.start.0 as u64);
        }
        for (position, view) in by.iter().enumerate() {
            let words = probes.chunks_exact_mut(self.width).map(|probe| &mut probe[1 + position]);
            word::of_column(view.column, view.first + rows.start..view.first + rows.end, words);
        }
        probes
    }

    #[inline(never)]
    fn insert(&mut self, hashed: u64, probe: &[u128], time: EventTime, by: &[View<'_>], row: usize) -> u32 {
        let slot = self.open(probe, time, by, row);
        self.index
            .insert_unique(hashed, slot, |slot| hash(&self.hasher, words_of(&self.words, self.width, *slot)));
        slot
    }

    fn open(&mut self, probe: &[u128], time: EventTime, by: &[View<'_>], row: usize) -> u32 {
        self.words.extend_from_slice(probe);
        by.iter().for_each(|view| self.keys.put_value(&view.column.get(view.first + row)));
        self.slots.push(Slot { first: time, last: time, rows: 0, key_end: self.keys.len() });
        self.slots.len() as u32 - 1
    }

    /// Routes every partial result to the owner of its group, and starts afresh.
    pub fn hand_over(&mut self, spec: &Spec, shuffle: &mut Shuffle) {
        let (is_gathered, is_session) = (spec.is_gathered(), spec.gap().is_some());
        let (mut key_start, mut buffer) = (0, Vec::new());
        let mut loners = self.loners.iter().peekable();
        for (number, slot) in (0..).zip(&self.slots) {
            let key = &self.keys[key_start..slot.key_end];
            key_start = slot.key_end;
            let row = loners.next_if(|loner| loner.0 == number).map(|(_, id, json)| (*id, json.as_str()));
            let last = if is_session { slot.last } else { slot.first };
            let out = shuffle.entry(if is_gathered { 0 } else { shuffle.route(key) });
            Head { first: slot.first, last, rows: slot.rows, row }.write(out);
            Body::of(key, &self.cells, number, &mut buffer).write(out);
        }
        self.cells.resize(0);
        self.words.clear();
        self.index.clear();
        self.slots.clear();
        self.keys.clear();
        self.loners.clear();
        self.loner_bytes = 0;
    }
}

#[inline]
fn words_of(words: &[u128], width: usize, slot: u32) -> &[u128] {
    &words[slot as usize * width..][..width]
}

#[inline]
fn hash(hasher: &RandomState, words: &[u128]) -> u64 {
    let mut hasher = hasher.build_hasher();
    words.iter().for_each(|word| hasher.write_u128(*word));
    hasher.finish()
}

/// Comparing the slices would call `memcmp`.
#[inline]
fn same(left: &[u128], right: &[u128]) -> bool {
    left.iter().zip(right).all(|(left, right)| left == right)
}
