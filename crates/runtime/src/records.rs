//! Records as the steps see them, whether they lie in Kafka's buffers, a file or memory.

use std::fmt;
use std::ops::Range;
use std::sync::Arc;

use tidemark_core::codec::Reader;
use tidemark_core::{EventTime, Origin, RowId};

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Partition {
    pub topic: Arc<str>,
    pub index: i32,
}

impl Partition {
    pub fn new(topic: &str, index: i32) -> Self {
        Self { topic: topic.into(), index }
    }

    pub(crate) fn origin(&self, offset: Offset) -> Origin {
        Origin::Kafka { topic: self.topic.to_string(), partition: self.index, offset: offset.0 }
    }
}

impl fmt::Display for Partition {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "topic {} partition {}", self.topic, self.index)
    }
}

/// A record's place in its partition, or a line's in its file.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Offset(pub i64);

impl Offset {
    pub fn next(self) -> Self {
        Self(self.0 + 1)
    }

    /// How many offsets lie from here up to `end`.
    pub fn until(self, end: Self) -> u64 {
        (end.0 - self.0).max(0) as u64
    }
}

impl fmt::Display for Offset {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// The header that goes with each row that a job writes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Stamp {
    pub id: RowId,
    pub time: EventTime,
    /// When the oldest source record behind the row's commit reached Kafka.
    pub born: EventTime,
}

impl Stamp {
    pub const HEADER: &std::ffi::CStr = c"tidemark";
    const VERSION: u8 = 1;

    pub fn to_bytes(self) -> [u8; 33] {
        let mut bytes = [Self::VERSION; 33];
        bytes[1..17].copy_from_slice(&self.id.0.to_le_bytes());
        bytes[17..25].copy_from_slice(&self.time.0.to_le_bytes());
        bytes[25..].copy_from_slice(&self.born.0.to_le_bytes());
        bytes
    }

    pub fn from_bytes(bytes: &[u8]) -> Option<Self> {
        let mut reader = Reader::new(bytes.strip_prefix(&[Self::VERSION])?);
        Some(Self { id: reader.id().ok()?, time: reader.time().ok()?, born: reader.time().ok()? })
    }
}

/// Consecutive records of one partition or file.
pub trait Records {
    fn count(&self) -> usize;

    fn offset(&self, index: usize) -> Offset;

    /// The JSON to decode, or why there is none.
    fn value(&self, index: usize) -> Result<&[u8], &str>;

    /// The record as it came, for a dead letter.
    fn raw(&self, index: usize) -> &[u8] {
        self.value(index).unwrap_or_default()
    }

    fn key(&self, _index: usize) -> Option<&[u8]> {
        None
    }

    fn timestamp(&self, _index: usize) -> Option<EventTime> {
        None
    }

    fn stamp(&self, _index: usize) -> Option<Stamp> {
        None
    }
}

pub(crate) const NULL_VALUE: &str = "the record's value is null";

/// What a fetch gives for one partition.
#[derive(Clone, Copy)]
pub enum Fetched<'a> {
    Records(&'a dyn Records),
    /// Nothing more can be read now. The offset is past any transaction markers.
    End(Offset),
}

/// The index of the first record at or after `offset`.
pub(crate) fn index_at(records: &dyn Records, offset: Offset) -> usize {
    let (mut low, mut high) = (0, records.count());
    while low < high {
        let middle = (low + high) / 2;
        if records.offset(middle) < offset { low = middle + 1 } else { high = middle }
    }
    low
}

/// Records that are waiting to be written, in one allocation.
#[derive(Debug, Default)]
pub struct Buffer {
    bytes: Vec<u8>,
    entries: Vec<Entry>,
}

#[derive(Debug)]
struct Entry {
    partition: Option<i32>,
    key: Option<Range<usize>>,
    value: Option<Range<usize>>,
    stamp: Option<Stamp>,
}

/// A record to write. With no partition, its key decides; with no value, it is a tombstone.
#[derive(Clone, Copy, Debug, Default)]
pub struct Outgoing<'a> {
    pub partition: Option<i32>,
    pub key: Option<&'a [u8]>,
    pub value: Option<&'a [u8]>,
    pub stamp: Option<Stamp>,
}

impl Buffer {
    pub fn push(&mut self, record: Outgoing<'_>) {
        let mut keep = |bytes: &[u8]| {
            self.bytes.extend_from_slice(bytes);
            self.bytes.len() - bytes.len()..self.bytes.len()
        };
        let (key, value) = (record.key.map(&mut keep), record.value.map(&mut keep));
        self.entries.push(Entry { partition: record.partition, key, value, stamp: record.stamp });
    }

    pub fn append(&mut self, other: &Self) {
        other.iter().for_each(|record| self.push(record));
    }

    pub fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }

    /// Roughly the memory that the records take.
    pub fn bytes(&self) -> usize {
        self.bytes.len() + self.entries.len() * size_of::<Entry>()
    }

    pub fn iter(&self) -> impl Iterator<Item = Outgoing<'_>> {
        (0..self.entries.len()).map(|index| self.get(index))
    }

    fn get(&self, index: usize) -> Outgoing<'_> {
        let entry = &self.entries[index];
        let bytes = |range: &Option<Range<usize>>| range.clone().map(|range| &self.bytes[range]);
        Outgoing {
            partition: entry.partition,
            key: bytes(&entry.key),
            value: bytes(&entry.value),
            stamp: entry.stamp,
        }
    }
}

impl Records for Buffer {
    fn count(&self) -> usize {
        self.entries.len()
    }

    fn offset(&self, index: usize) -> Offset {
        Offset(index as i64)
    }

    fn value(&self, index: usize) -> Result<&[u8], &str> {
        self.get(index).value.ok_or(NULL_VALUE)
    }

    fn key(&self, index: usize) -> Option<&[u8]> {
        self.get(index).key
    }

    fn stamp(&self, index: usize) -> Option<Stamp> {
        self.entries[index].stamp
    }
}
