//! Records as the steps see them, whether they lie in Kafka's buffers, a file or memory.

use std::fmt;
use std::ops::Range;
use std::sync::Arc;

use tidemark_core::codec::Reader;
use tidemark_core::{EventTime, Origin, RowId};
use tidemark_formats::Pack;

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
    /// As a place to start reading: wherever the partition ends then.
    pub(crate) const END: Self = Self(-1);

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

    /// The term of the partition's leader that wrote the record. It never falls from one record to the next.
    fn leader_epoch(&self, _index: usize) -> Option<i32> {
        None
    }

    /// All of them as rows, if they came so and need no decoding.
    fn pack(&self) -> Option<&Pack> {
        None
    }
}

/// A Kafka timestamp before this, in March 1973, is taken for one in seconds or one that was never set.
pub(crate) const EARLIEST_TIMESTAMP: EventTime = EventTime(100_000_000_000_000);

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
    first_where(0..records.count(), |index| records.offset(index) >= offset)
}

/// The first index for which `holds`, which must then hold for all later ones; or else the end.
pub(crate) fn first_where(range: Range<usize>, holds: impl Fn(usize) -> bool) -> usize {
    let (mut low, mut high) = (range.start, range.end);
    while low < high {
        let middle = (low + high) / 2;
        if holds(middle) { high = middle } else { low = middle + 1 }
    }
    low
}

/// Records that are waiting to be written.
#[derive(Debug, Default)]
pub struct Buffer {
    /// None of them ever grows, which would copy it.
    blocks: Vec<Vec<u8>>,
    entries: Vec<Entry>,
    bytes: usize,
}

#[derive(Debug)]
struct Entry {
    partition: Option<i32>,
    block: u32,
    key: Option<Range<u32>>,
    value: Option<Range<u32>>,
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

impl Outgoing<'_> {
    pub(crate) fn bytes(&self) -> usize {
        self.key.map_or(0, <[u8]>::len) + self.value.map_or(0, <[u8]>::len)
    }
}

impl Buffer {
    const BLOCK_BYTES: usize = 64 << 10;

    pub fn push(&mut self, record: Outgoing<'_>) {
        let size = record.bytes();
        self.bytes += size + size_of::<Entry>();
        if self.blocks.last().is_none_or(|block| block.capacity() - block.len() < size) {
            self.blocks.push(Vec::with_capacity(self.bytes.min(Self::BLOCK_BYTES).max(size)));
        }
        let last = self.blocks.len() - 1;
        let block = &mut self.blocks[last];
        let mut keep = |bytes: &[u8]| {
            block.extend_from_slice(bytes);
            (block.len() - bytes.len()) as u32..block.len() as u32
        };
        let (key, value) = (record.key.map(&mut keep), record.value.map(&mut keep));
        let Outgoing { partition, stamp, .. } = record;
        self.entries.push(Entry { partition, block: last as u32, key, value, stamp });
    }

    pub fn append(&mut self, other: &Self) {
        other.iter().for_each(|record| self.push(record));
    }

    /// Moves the other's records to the end of this one, without copying their bytes.
    pub(crate) fn take_from(&mut self, other: &mut Self) {
        let (Self { blocks, entries, bytes }, first) = (std::mem::take(other), self.blocks.len() as u32);
        self.entries.extend(entries.into_iter().map(|entry| Entry { block: first + entry.block, ..entry }));
        self.blocks.extend(blocks);
        self.bytes += bytes;
    }

    pub fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }

    /// Roughly the memory that the records take.
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    pub fn iter(&self) -> impl Iterator<Item = Outgoing<'_>> {
        self.entries.iter().map(|entry| self.record(entry))
    }

    pub(crate) fn get(&self, index: usize) -> Option<Outgoing<'_>> {
        self.entries.get(index).map(|entry| self.record(entry))
    }

    #[inline]
    fn record(&self, entry: &Entry) -> Outgoing<'_> {
        let block = &self.blocks[entry.block as usize];
        let bytes = |range: &Range<u32>| &block[range.start as usize..range.end as usize];
        Outgoing {
            partition: entry.partition,
            key: entry.key.as_ref().map(bytes),
            value: entry.value.as_ref().map(bytes),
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
        self.record(&self.entries[index]).value.ok_or(NULL_VALUE)
    }

    fn key(&self, index: usize) -> Option<&[u8]> {
        self.record(&self.entries[index]).key
    }

    fn stamp(&self, index: usize) -> Option<Stamp> {
        self.entries[index].stamp
    }
}
