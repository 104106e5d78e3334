//! Records as the steps see them, whether they lie in Kafka's buffers, a file or memory.

use std::fmt;
use std::ops::Range;
use std::sync::Arc;

use tidemark_core::codec::Reader;
use tidemark_core::{EventTime, Origin, RowId};
use tidemark_formats::{Headers, Pack};

use super::context::RecordContext;

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Partition {
    pub topic: Arc<str>,
    pub index: i32,
}

impl Partition {
    pub fn new(topic: &str, index: i32) -> Self {
        Self { topic: topic.into(), index }
    }

    pub fn origin(&self, offset: Offset) -> Origin {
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
    /// As an offset to start reading from, this means the end of the partition.
    pub const END: Self = Self(-1);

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

/// The Kafka header `tidemark`, which a job puts on each row that it writes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Stamp {
    pub id: RowId,
    pub time: EventTime,
    /// The oldest Kafka timestamp among the source records that led to the row's commit. End-to-end latency is
    /// measured from it. Elsewhere it is called `oldest_source_time`; released programs use this field's name.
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

    /// The bytes to decode, or why there is none.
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

    /// Gives the name and value of each of a record's headers, in their order.
    fn headers<'a>(&'a self, _index: usize, _visit: &mut dyn FnMut(&'a [u8], Option<&'a [u8]>)) {}

    /// For a dead letter that has been sent again.
    fn context(&self) -> Option<&RecordContext> {
        None
    }

    /// The term of the partition's leader that wrote the record. It never falls from one record to the next.
    fn leader_epoch(&self, _index: usize) -> Option<i32> {
        None
    }

    /// The records as a batch of rows, if they come from a packed stream and so need no decoding.
    fn pack(&self) -> Option<&Pack> {
        None
    }
}

/// The headers of the record at this index.
pub struct HeadersOf<'a>(pub &'a dyn Records, pub usize);

impl Headers for HeadersOf<'_> {
    fn visit<'a>(&'a self, visit: &mut dyn FnMut(&'a [u8], Option<&'a [u8]>)) {
        self.0.headers(self.1, visit);
    }
}

/// A Kafka timestamp before this, in March 1973, is taken for one in seconds or one that was never set.
pub const EARLIEST_TIMESTAMP: EventTime = EventTime(100_000_000_000_000);

pub const NULL_VALUE: &str = "the record's value is null";

/// What a fetch gives for one partition.
#[derive(Clone, Copy)]
pub enum Fetched<'a> {
    Records(&'a dyn Records),
    /// Nothing more can be read now. The offset is past any transaction markers.
    End(Offset),
}

/// The index of the first record at or after `offset`.
pub fn index_at(records: &dyn Records, offset: Offset) -> usize {
    first_where(0..records.count(), |index| records.offset(index) >= offset)
}

/// The first index for which `holds`, which must then hold for all later ones; or else the end.
pub fn first_where(range: Range<usize>, holds: impl Fn(usize) -> bool) -> usize {
    let (mut low, mut high) = (range.start, range.end);
    while low < high {
        let middle = (low + high) / 2;
        if holds(middle) { high = middle } else { low = middle + 1 }
    }
    low
}
