//! Turns one partition's record batches into chunks of its committed records.

use std::collections::BTreeSet;

use bytes::Bytes;
use tidemark_engine::records::{Offset, Partition};

use super::answers::PartitionAnswer;
use super::chunk::{Chunk, Record};
use super::decompress::Decompressor;
use super::error::{Error, Result};
use super::wire::Wire;
use crate::client_errors::damaged;

/// Small batches are put together up to this size.
const CHUNK_BYTES: usize = 256 << 10;

/// How far a partition has been read.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Place {
    pub offset: i64,
    /// The leader epoch of the batch before the offset.
    pub epoch: Option<i32>,
}

#[derive(Clone, Copy)]
struct Batch<'a> {
    first_offset: i64,
    last_offset: i64,
    epoch: Option<i32>,
    attributes: i16,
    first_timestamp: i64,
    max_timestamp: i64,
    producer: i64,
    count: i32,
    records: &'a [u8],
}

impl<'a> Batch<'a> {
    const CODEC: i16 = 0b111;
    const HAS_APPEND_TIME: i16 = 1 << 3;
    const IS_TRANSACTIONAL: i16 = 1 << 4;
    const IS_CONTROL: i16 = 1 << 5;

    /// Reads what follows the checksum.
    fn read(first_offset: i64, epoch: i32, mut wire: Wire<'a>) -> Option<Self> {
        let (attributes, last_delta) = (wire.i16()?, u32::try_from(wire.i32()?).ok()?);
        let (first_timestamp, max_timestamp, producer) = (wire.i64()?, wire.i64()?, wire.i64()?);
        let (_producer_epoch, _first_sequence, count) = (wire.i16()?, wire.i32()?, wire.i32()?);
        Some(Self {
            first_offset,
            last_offset: first_offset.checked_add(last_delta.into()).filter(|last| *last < i64::MAX)?,
            epoch: (epoch >= 0).then_some(epoch),
            attributes,
            first_timestamp,
            max_timestamp,
            producer,
            count,
            records: wire.0,
        })
    }

    fn is(&self, flag: i16) -> bool {
        self.attributes & flag != 0
    }

    /// Adds its records from offset `next` on to `found`. They lie in `bytes`, from `start` to the end.
    fn index(&self, bytes: &[u8], start: usize, next: i64, found: &mut Vec<Record>) -> Option<()> {
        let (mut wire, mut previous) = (Wire(&bytes[start..]), self.first_offset.checked_sub(1)?);
        // No record is shorter than 7 bytes.
        found.reserve(usize::try_from(self.count).ok()?.min(wire.0.len() / 7));
        for _ in 0..self.count {
            let mut record = Wire(wire.record_bytes()??);
            let end = bytes.len() - wire.0.len();
            let (_attributes, time_delta) = (record.take(1)?, record.varint()?);
            let offset = self.first_offset.checked_add(record.varint()?)?;
            let key_at = (end - record.0.len()) as u32;
            let (_key, value) = (record.record_bytes()?, record.record_bytes()?);
            // The count of headers must follow.
            if offset <= previous || offset > self.last_offset || record.0.is_empty() {
                return None;
            }
            previous = offset;
            if offset >= next {
                let value_end = (end - record.0.len()) as u32;
                found.push(Record {
                    offset,
                    timestamp_ms: match self.is(Self::HAS_APPEND_TIME) {
                        true => self.max_timestamp,
                        false => self.first_timestamp.wrapping_add(time_delta),
                    },
                    key_at,
                    value: value_end - value.map_or(0, <[u8]>::len) as u32..value_end,
                    is_null: value.is_none(),
                });
            }
        }
        wire.0.is_empty().then_some(())
    }

    /// Whether a control batch ends its producer's transaction with an abort. Compaction may have emptied it.
    fn is_abort_marker(&self) -> bool {
        let marker_type = || {
            let mut record = Wire(Wire(self.records).record_bytes()??);
            let _attributes_time_and_offset = (record.take(1)?, record.varint()?, record.varint()?);
            Wire(record.record_bytes()??.get(2..)?).i16()
        };
        marker_type() == Some(0)
    }
}

pub struct Batches<'a> {
    partition: &'a Partition,
    all: &'a Bytes,
    rest: &'a [u8],
    /// A batch that was read, and belongs to the next chunk.
    waiting: Option<Batch<'a>>,
    /// The aborted transactions that have yet to begin, the next one last.
    aborted: Vec<(i64, i64)>,
    /// The producers that are in an aborted transaction here.
    aborting: BTreeSet<i64>,
    /// Just past the last batch that was taken or left out.
    pub place: Place,
}

impl<'a> Batches<'a> {
    pub fn new(partition: &'a Partition, answer: &'a PartitionAnswer, from: Place) -> Self {
        let mut aborted = answer.aborted.clone();
        aborted.sort_unstable_by(|one, other| other.cmp(one));
        let all = &answer.records;
        Self { partition, all, rest: all, waiting: None, aborted, aborting: BTreeSet::new(), place: from }
    }

    pub fn next_chunk(&mut self, decompressor: &mut Decompressor) -> Result<Option<Chunk>> {
        let (mut records, mut unpacked, mut size) = (Vec::new(), Vec::new(), 0);
        let (mut kind, mut span) = (None, 0..0);
        while size < CHUNK_BYTES
            && let Some(batch) = self.next_committed()?
        {
            let (codec, next) = (batch.attributes & Batch::CODEC, self.place.offset);
            if records.is_empty() {
                let start = self.start_of(batch.records);
                (kind, span) = (Some((codec == 0, batch.epoch)), start..start);
                unpacked.clear();
            } else if kind != Some((codec == 0, batch.epoch)) {
                self.waiting = Some(batch);
                break;
            }
            let (bytes, start) = if codec == 0 {
                let start = self.start_of(batch.records);
                span.end = start + batch.records.len();
                (&self.all[span.clone()], start - span.start)
            } else {
                let start = unpacked.len();
                decompressor.decompress(codec, batch.records, &mut unpacked).map_err(|error| {
                    self.unsupported(format_args!("a batch that cannot be decompressed ({error})"))
                })?;
                (unpacked.as_slice(), start)
            };
            batch.index(bytes, start, next, &mut records).ok_or_else(|| self.damaged("are malformed"))?;
            size = if records.is_empty() { 0 } else { bytes.len() };
            self.pass(&batch);
        }
        Ok(kind.filter(|_| !records.is_empty()).map(|(is_in_place, leader_epoch)| {
            let bytes = if is_in_place { self.all.slice(span) } else { unpacked.into() };
            Chunk { bytes, records, leader_epoch }
        }))
    }

    fn start_of(&self, part: &[u8]) -> usize {
        part.as_ptr().addr() - self.all.as_ptr().addr()
    }

    fn pass(&mut self, batch: &Batch<'_>) {
        if batch.last_offset >= self.place.offset {
            self.place = Place { offset: batch.last_offset + 1, epoch: batch.epoch };
        }
    }

    /// Leaves out markers, aborted batches, and batches that compaction has emptied.
    fn next_committed(&mut self) -> Result<Option<Batch<'a>>> {
        if let Some(batch) = self.waiting.take() {
            return Ok(Some(batch));
        }
        while let Some(batch) = self.next_whole()? {
            while let Some((_, producer)) = self.aborted.pop_if(|(first, _)| *first <= batch.last_offset) {
                self.aborting.insert(producer);
            }
            let is_aborted = batch.is(Batch::IS_TRANSACTIONAL) && self.aborting.contains(&batch.producer);
            if batch.is(Batch::IS_CONTROL) {
                if batch.is_abort_marker() {
                    self.aborting.remove(&batch.producer);
                }
            } else if !is_aborted && batch.count != 0 {
                return Ok(Some(batch));
            }
            self.pass(&batch);
        }
        Ok(None)
    }

    /// `None` at the end, and at a batch that the answer's limit has cut off.
    fn next_whole(&mut self) -> Result<Option<Batch<'a>>> {
        let mut wire = Wire(self.rest);
        let Some((first_offset, length)) = wire.i64().zip(wire.i32()) else { return Ok(None) };
        let length = usize::try_from(length).map_err(|_| self.damaged("are malformed"))?;
        let Some(mut batch) = wire.take(length).map(Wire) else { return Ok(None) };
        self.rest = wire.0;
        match (batch.i32(), batch.array(), batch.i32()) {
            (_, Some([0 | 1]), _) => {
                Err(self.unsupported(format_args!("records in the format of Kafka 0.10")))
            }
            (Some(epoch), Some([2]), Some(checksum)) if checksum as u32 == crc32c::crc32c(batch.0) => {
                Batch::read(first_offset, epoch, batch).map(Some).ok_or_else(|| self.damaged("are malformed"))
            }
            _ => Err(self.damaged("do not match their checksum")),
        }
    }

    fn damaged(&self, how: &str) -> Error {
        Error::Step(damaged(self.partition, Offset(self.place.offset), how))
    }

    fn unsupported(&self, what: std::fmt::Arguments<'_>) -> Error {
        Error::Unsupported(format!("{} has {what} at offset {}", self.partition, self.place.offset))
    }
}
