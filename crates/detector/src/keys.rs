//! Every series of a partition, and how they are saved.
//!
//! A model takes kilobytes and changes with every row, so it is seldom written. Series are spread over shelves.
//! A shelf's journal holds a snapshot of its series and then the few numbers of each row since, which a restore
//! feeds to the models again. Shelves take their snapshots at different times.

use std::collections::BTreeSet;

use hashbrown::HashMap;
use tidemark_core::codec::{Put, Reader};
use tidemark_core::{Changes, EventTime, Fault, Journal, RowId};

use crate::entry::Reading;
use crate::series::{Series, Standing};
use crate::stored::Stored;
use crate::watches::{SeriesId, Watches};

/// The first byte of a shelf's keys in the saved state. The second is its number.
pub const SHELF: u8 = b'k';
/// A shelf is written afresh after from this many to twice as many rows for each of its series.
const ROWS_TO_A_SNAPSHOT: usize = 64;
/// It is also written afresh at this many chunks.
const MAX_CHUNKS: usize = 4096;
const SNAPSHOT_CHUNK_BYTES: usize = 512 << 10;

const WHOLE: u8 = 0;
const CHANGED: u8 = 1;
const FORGOTTEN: u8 = 2;

#[derive(Default)]
struct Shelf {
    series: HashMap<SeriesId, Series>,
    journal: Journal,
    /// The records since the last save.
    log: Vec<u8>,
    /// Since the last snapshot.
    records: usize,
    chunks: usize,
    needs_snapshot: bool,
}

pub struct Keys {
    shelves: Vec<Shelf>,
    /// For each input, every series by the time it is due.
    timers: Vec<BTreeSet<(EventTime, SeriesId)>>,
}

impl Keys {
    pub fn new(inputs: usize) -> Self {
        Self {
            shelves: (0..=u8::MAX).map(|_| Shelf::default()).collect(),
            timers: vec![BTreeSet::new(); inputs],
        }
    }

    pub fn len(&self) -> usize {
        self.timers.iter().map(BTreeSet::len).sum()
    }

    pub fn get(&self, id: &[u8]) -> Option<&Series> {
        self.shelves[shelf_of(id)].series.get(id)
    }

    /// The first timer that `is_due`.
    pub fn first_due(&self, is_due: impl Fn(usize, EventTime) -> bool) -> Option<&(EventTime, SeriesId)> {
        let firsts = self.timers.iter().enumerate();
        firsts.filter_map(|(input, timers)| timers.first().filter(|(time, _)| is_due(input, *time))).min()
    }

    /// Changes a series, which is made if it is new. If its model learns, that must be from `learnt`.
    pub fn update<T>(
        &mut self,
        watches: &Watches,
        id: &[u8],
        time: EventTime,
        learnt: Option<&Reading>,
        change: impl FnOnce(&mut Series) -> T,
    ) -> Result<T, Fault> {
        if self.len() as u64 >= watches.max_keys && self.get(id).is_none() {
            return Err(Fault::Limit(format!(
                "the detector has {} keys in one partition, which is the limit: raise `max_detector_keys` under \
                 [limits], watch fewer keys, or shorten the watch's `forget`",
                watches.max_keys
            )));
        }
        let (result, standing) = self.apply(watches, id, time, |series| (change(series), series.standing))?;
        self.record(CHANGED, id, |log| {
            standing.put(log);
            learnt.map(|reading| [reading.value, reading.extras[0]]).put(log);
        });
        Ok(result)
    }

    pub fn forget(&mut self, watches: &Watches, id: &[u8]) -> Result<(), Fault> {
        self.remove(watches, id)?;
        self.record(FORGOTTEN, id, |_| ());
        Ok(())
    }

    fn apply<T>(
        &mut self,
        watches: &Watches,
        id: &[u8],
        time: EventTime,
        change: impl FnOnce(&mut Series) -> T,
    ) -> Result<T, Fault> {
        let watch = watches.of(id)?;
        let (id, mut series) =
            self.remove(watches, id)?.unwrap_or_else(|| (id.into(), Series::new(watch, time)));
        let result = change(&mut series);
        self.timers[watch.input].insert((series.standing.due(watch), id.clone()));
        self.shelves[shelf_of(&id)].series.insert(id, series);
        Ok(result)
    }

    fn remove(&mut self, watches: &Watches, id: &[u8]) -> Result<Option<(SeriesId, Series)>, Fault> {
        let watch = watches.of(id)?;
        Ok(self.shelves[shelf_of(id)].series.remove_entry(id).inspect(|(id, series)| {
            self.timers[watch.input].remove(&(series.standing.due(watch), id.clone()));
        }))
    }

    fn record(&mut self, kind: u8, id: &[u8], body: impl FnOnce(&mut Vec<u8>)) {
        let number = shelf_of(id);
        let shelf = &mut self.shelves[number];
        shelf.records += 1;
        let rows = ROWS_TO_A_SNAPSHOT + number % ROWS_TO_A_SNAPSHOT;
        if shelf.needs_snapshot || shelf.records > shelf.series.len() * rows || shelf.chunks >= MAX_CHUNKS {
            // This also bounds the log of a run over files, which never saves.
            (shelf.needs_snapshot, shelf.log) = (true, Vec::new());
        } else {
            shelf.log.put_u8(kind);
            shelf.log.put_bytes(id);
            body(&mut shelf.log);
        }
    }

    pub fn save(&mut self, changes: &mut Changes) {
        for (number, shelf) in (0..=u8::MAX).zip(&mut self.shelves) {
            let prefix = [SHELF, number];
            if std::mem::take(&mut shelf.needs_snapshot) {
                shelf.snapshot(&prefix, changes);
            }
            shelf.flush(&prefix, changes);
        }
    }

    pub fn restore(&mut self, watches: &Watches, key: &[u8], chunk: &[u8]) -> Result<(), Fault> {
        let (&[SHELF, number], position) = Journal::split_key(key)? else {
            return Err(Fault::Damaged("a detector's state has an unknown key"));
        };
        let (mut from, mut records) = (Reader::new(chunk), 0);
        while !from.is_empty() {
            let (kind, id) = (from.u8()?, from.bytes()?);
            records += usize::from(kind != WHOLE);
            self.replay(watches, kind, id, &mut from)?;
        }
        let shelf = &mut self.shelves[usize::from(number)];
        shelf.journal.restored(position, chunk.len());
        shelf.records += records;
        shelf.chunks += 1;
        Ok(())
    }

    fn replay(&mut self, watches: &Watches, kind: u8, id: &[u8], from: &mut Reader<'_>) -> Result<(), Fault> {
        let method = &watches.of(id)?.method;
        match kind {
            WHOLE => {
                let whole = Series::load(from)?;
                self.apply(watches, id, whole.standing.seen, |series| *series = whole)
            }
            CHANGED => {
                let (standing, learnt) = (Standing::load(from)?, Option::<[Option<f64>; 2]>::load(from)?);
                self.apply(watches, id, standing.seen, |series| {
                    series.standing = standing;
                    if let (Some([value, trials]), Some([time, end])) = (learnt, standing.scored) {
                        let extras = [trials, None, None];
                        series.model.observe(method, &Reading { time, end, source: None, value, extras });
                    }
                })
            }
            FORGOTTEN => self.remove(watches, id).map(drop),
            _ => Err(Fault::Damaged("a detector's saved record is of an unknown kind")),
        }
    }
}

impl Shelf {
    fn snapshot(&mut self, prefix: &[u8], changes: &mut Changes) {
        self.journal.clear(prefix, changes);
        (self.records, self.chunks) = (0, 0);
        let series = std::mem::take(&mut self.series);
        // Sorted, so that the same state is always the same bytes.
        let mut sorted: Vec<_> = series.iter().collect();
        sorted.sort_unstable_by_key(|(id, _)| *id);
        for (id, series) in sorted {
            self.log.put_u8(WHOLE);
            self.log.put_bytes(id);
            series.put(&mut self.log);
            if self.log.len() >= SNAPSHOT_CHUNK_BYTES {
                self.flush(prefix, changes);
            }
        }
        self.series = series;
    }

    fn flush(&mut self, prefix: &[u8], changes: &mut Changes) {
        if !self.log.is_empty() {
            self.journal.append(prefix, std::mem::take(&mut self.log), changes);
            self.chunks += 1;
        }
    }
}

/// Saved series lie where this says, so it never changes.
fn shelf_of(id: &[u8]) -> usize {
    usize::from(RowId::of_bytes(id).0 as u8)
}
