//! Records that a step reads where they lie: in a broker's answer, or in what was decompressed from it.

use std::ops::Range;

use bytes::Bytes;
use tidemark_core::EventTime;
use tidemark_engine::records::{NULL_VALUE, Offset, Records, Stamp};

use super::wire::Wire;

/// Consecutive records of one partition and one leader epoch. There is at least one.
#[derive(Debug)]
pub struct Chunk {
    pub bytes: Bytes,
    pub records: Vec<Record>,
    pub leader_epoch: Option<i32>,
}

/// A record's place in its chunk's bytes. Its headers follow its value.
#[derive(Debug)]
pub struct Record {
    pub offset: i64,
    pub timestamp_ms: i64,
    /// Where the key's length is.
    pub key_at: u32,
    pub value: Range<u32>,
    pub is_null: bool,
}

impl Chunk {
    pub fn part(&self, range: Range<usize>) -> impl Records {
        Part { bytes: &self.bytes, records: &self.records[range], leader_epoch: self.leader_epoch }
    }
}

struct Part<'a> {
    bytes: &'a [u8],
    records: &'a [Record],
    leader_epoch: Option<i32>,
}

impl Records for Part<'_> {
    fn count(&self) -> usize {
        self.records.len()
    }

    fn offset(&self, index: usize) -> Offset {
        Offset(self.records[index].offset)
    }

    fn value(&self, index: usize) -> Result<&[u8], &str> {
        let Record { value, is_null, .. } = &self.records[index];
        if *is_null { Err(NULL_VALUE) } else { Ok(&self.bytes[value.start as usize..value.end as usize]) }
    }

    fn key(&self, index: usize) -> Option<&[u8]> {
        Wire(&self.bytes[self.records[index].key_at as usize..]).record_bytes()?
    }

    fn timestamp(&self, index: usize) -> Option<EventTime> {
        let millis = self.records[index].timestamp_ms;
        (millis >= 0).then(|| EventTime::from_millis(millis))
    }

    fn leader_epoch(&self, _index: usize) -> Option<i32> {
        self.leader_epoch
    }

    fn stamp(&self, index: usize) -> Option<Stamp> {
        let mut last = None;
        self.headers(index, &mut |name, value| {
            if name == Stamp::HEADER.to_bytes() {
                last = value;
            }
        });
        Stamp::from_bytes(last?)
    }

    #[inline]
    fn headers<'a>(&'a self, index: usize, visit: &mut dyn FnMut(&'a [u8], Option<&'a [u8]>)) {
        let mut headers = Wire(&self.bytes[self.records[index].value.end as usize..]);
        for _ in 0..headers.varint().unwrap_or(0) {
            let Some((name, value)) = headers.record_bytes().zip(headers.record_bytes()) else { return };
            visit(name.unwrap_or_default(), value);
        }
    }
}
