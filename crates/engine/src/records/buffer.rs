//! Records that are waiting to be written.

use std::ops::Range;

use super::record::{NULL_VALUE, Offset, Records, Stamp};

/// Records for one topic, in the order in which they are to be written.
#[derive(Debug, Default)]
pub struct Buffer {
    /// The keys and values. A block is never grown, since that would copy it.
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
    #[inline]
    pub fn bytes(&self) -> usize {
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
    pub fn take_from(&mut self, other: &mut Self) {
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

    #[inline]
    pub fn get(&self, index: usize) -> Option<Outgoing<'_>> {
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
