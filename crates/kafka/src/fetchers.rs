//! Spreads a step's partitions over one or two consumers.
//!
//! A client has one fetch in flight for each broker, and unpacks its answer before it asks again. With a
//! second client, the broker serves one while the other unpacks.

use std::cell::Cell;

use tidemark_engine::failure::Result;
use tidemark_engine::log::{Start, Take};
use tidemark_engine::records::Partition;

use crate::reader::Reader;

pub(crate) struct Fetchers {
    /// The member of the group.
    pub main: Reader,
    /// Reads the odd partitions, and belongs to no group.
    side: Option<Reader>,
    is_sides_turn: Cell<bool>,
}

impl Fetchers {
    pub fn new(main: Reader, side: Option<Reader>) -> Self {
        Self { main, side, is_sides_turn: false.into() }
    }

    fn is_aside(&self, partition: &Partition) -> bool {
        self.side.is_some() && partition.index % 2 == 1
    }

    pub fn of(&self, partition: &Partition) -> &Reader {
        self.side.as_ref().filter(|_| self.is_aside(partition)).unwrap_or(&self.main)
    }

    pub fn read(&self, starts: &[Start]) -> Result<()> {
        let (side, main): (Vec<_>, Vec<_>) =
            starts.iter().cloned().partition(|start| self.is_aside(&start.partition));
        self.main.read_from(&main)?;
        self.side.as_ref().map_or(Ok(()), |reader| reader.read_from(&side))
    }

    pub fn stop_reading(&self) -> Result<()> {
        self.side.iter().chain([&self.main]).try_for_each(Reader::stop_reading)
    }

    pub fn serve_events(&self) -> Result<()> {
        self.side.iter().chain([&self.main]).try_for_each(Reader::serve_events)
    }

    /// The two consumers take turns, so that the partitions of neither run ahead.
    pub fn fetch(&self, most: usize, take: &mut Take<'_>) -> Result<bool> {
        let Some(side) = &self.side else { return self.main.fetch(most, take) };
        let is_sides_turn = self.is_sides_turn.replace(!self.is_sides_turn.get());
        let (first, second) = if is_sides_turn { (side, &self.main) } else { (&self.main, side) };
        Ok(first.fetch(most, take)? || second.fetch(most, take)?)
    }
}
