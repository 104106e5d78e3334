//! Rows that wait for their input's watermark, so that they can be scored in event-time order.

use std::collections::BTreeMap;

use tidemark_core::codec::{Put, Reader};
use tidemark_core::{Changes, EventTime, Fault, Journal};

use crate::entry::Reading;
use crate::stored::{Stored, stored};
use crate::watches::{SeriesId, Watches};

/// The most readings that one partition holds: about 4 GB.
pub const MAX_HELD_ROWS: usize = 20_000_000;

/// The keys of the saved state. The marks come first, since they say which of the rows are still held.
pub const MARKS: u8 = b'a';
pub const ROWS: u8 = b'h';

/// A row's place in line.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
struct Turn {
    time: EventTime,
    arrival: u64,
}

stored!(Turn { time, arrival });

#[derive(Clone, Copy, Debug, Default)]
struct InputMarks {
    newest: Option<EventTime>,
    /// The last row that was let go. None that comes before it is held.
    released: Option<Turn>,
}

stored!(InputMarks { newest, released });

pub struct Held {
    /// By input.
    rows: Vec<BTreeMap<Turn, (SeriesId, Reading)>>,
    marks: Vec<InputMarks>,
    arrivals: u64,
    journal: Journal,
    /// The rows that came since the last save, or `None` if it is less work to save all that are held.
    fresh: Option<Vec<(usize, Turn)>>,
    has_changed: bool,
}

impl Held {
    pub fn new(inputs: usize) -> Self {
        Self {
            rows: vec![BTreeMap::new(); inputs],
            marks: vec![InputMarks::default(); inputs],
            arrivals: 0,
            journal: Journal::default(),
            fresh: Some(Vec::new()),
            has_changed: false,
        }
    }

    pub fn len(&self) -> usize {
        self.rows.iter().map(BTreeMap::len).sum()
    }

    pub fn push(&mut self, input: usize, series: &[u8], reading: Reading, limit: usize) -> Result<(), Fault> {
        let held = self.len();
        if held >= limit {
            return Err(Fault::Limit(format!(
                "the detector holds {limit} rows that its watermark has not passed, which is the limit: \
                 shorten the stream's `watermark` or watch an aggregate of it; over sorted files, use --replay"
            )));
        }
        let turn = Turn { time: reading.time, arrival: self.arrivals };
        self.arrivals += 1;
        self.rows[input].insert(turn, (series.into(), reading));
        self.fresh.take_if(|fresh| fresh.len() > 2 * held + 1024);
        self.fresh.iter_mut().for_each(|fresh| fresh.push((input, turn)));
        self.has_changed = true;
        Ok(())
    }

    pub fn note_newest(&mut self, input: usize, time: EventTime) -> Result<(), Fault> {
        let marks = self.marks.get_mut(input).ok_or(Fault::Damaged("a time belongs to no input"))?;
        marks.newest = marks.newest.max(Some(time));
        self.has_changed = true;
        Ok(())
    }

    pub fn newest(&self, input: usize) -> Option<EventTime> {
        self.marks[input].newest
    }

    /// The time and input of the first row in line that `is_due`.
    pub fn first(&self, is_due: impl Fn(usize, EventTime) -> bool) -> Option<(EventTime, usize)> {
        let firsts =
            self.rows.iter().enumerate().filter_map(|(input, rows)| Some((*rows.keys().next()?, input)));
        let (turn, input) = firsts.filter(|(turn, input)| is_due(*input, turn.time)).min()?;
        Some((turn.time, input))
    }

    pub fn pop(&mut self, input: usize) -> Option<(SeriesId, Reading)> {
        let (turn, row) = self.rows[input].pop_first()?;
        self.marks[input].released = Some(turn);
        self.has_changed = true;
        Some(row)
    }

    pub fn save(&mut self, changes: &mut Changes) {
        if !std::mem::take(&mut self.has_changed) {
            return;
        }
        let mut marks = Vec::new();
        marks.put_u64(self.arrivals);
        self.marks.put(&mut marks);
        changes.put(vec![MARKS], marks);

        let mut chunk = Vec::new();
        let put = |(turn, (series, reading)): (&Turn, &(SeriesId, Reading))| {
            chunk.put_u64(turn.arrival);
            chunk.put_bytes(series);
            reading.put(&mut chunk);
        };
        match self.fresh.replace(Vec::new()) {
            Some(fresh) if self.len() > fresh.len() && !self.journal.is_overgrown() => {
                fresh.iter().filter_map(|(input, turn)| self.rows[*input].get_key_value(turn)).for_each(put);
            }
            _ => {
                self.journal.clear(&[ROWS], changes);
                self.rows.iter().flatten().for_each(put);
            }
        }
        if !chunk.is_empty() {
            self.journal.append(&[ROWS], chunk, changes);
        }
    }

    pub fn restore_marks(&mut self, value: &[u8]) -> Result<(), Fault> {
        let mut from = Reader::new(value);
        self.arrivals = from.u64()?;
        self.marks = Vec::load(&mut from)?;
        self.marks.resize(self.rows.len(), InputMarks::default());
        Ok(())
    }

    pub fn restore_rows(&mut self, watches: &Watches, key: &[u8], chunk: &[u8]) -> Result<(), Fault> {
        self.journal.restored(Journal::split_key(key)?.1, chunk.len());
        let mut from = Reader::new(chunk);
        while !from.is_empty() {
            let (arrival, series, reading) = (from.u64()?, from.bytes()?, Reading::load(&mut from)?);
            let (input, turn) = (watches.of(series)?.input, Turn { time: reading.time, arrival });
            if Some(turn) > self.marks[input].released {
                self.rows[input].insert(turn, (series.into(), reading));
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_row_past_the_limit_stops_the_job_and_says_what_to_do() {
        let time = EventTime(0);
        let reading = Reading { time, end: time, source: None, value: Some(1.0), extras: [None; 3] };
        let mut held = Held::new(2);
        (0..2).for_each(|input| held.push(input, b"", reading, 2).unwrap());
        assert!(held.push(0, b"", reading, 2).unwrap_err().to_string().contains("`watermark`"));
    }
}
