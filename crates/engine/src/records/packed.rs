//! The records of a stream with `packed = true`. Each has a marker byte, the format number, the oldest source time
//! of its rows, and a [`Pack`] of rows.

use std::cell::OnceCell;
use std::ops::Range;

use tidemark_core::codec::{Put, Reader};
use tidemark_core::{Batch, EventTime, Field};
use tidemark_formats::{JsonEncoder, Pack};
use tidemark_pipeline::Stream;

use super::buffer::{Buffer, Outgoing};
use super::record::{Offset, Records, Stamp};
use crate::failure::Result;
use crate::format::{FORMAT, check_format};

/// No UTF-8 text has this byte.
const MARK: u8 = 0xf9;

pub fn write_packed(
    fields: &[Field],
    batch: &Batch,
    rows: Range<usize>,
    oldest_source_time: EventTime,
    out: &mut Vec<u8>,
) {
    out.put_raw(&[MARK, FORMAT]);
    out.put_time(oldest_source_time);
    Pack::write(fields, batch, rows, out);
}

/// One record's rows, as if each were a record of JSON at that offset.
pub struct Unpacked {
    pack: Pack,
    oldest_source_time: EventTime,
    offset: Offset,
    timestamp: Option<EventTime>,
    /// The rows as JSON. They are encoded only when that is needed, as for a dead letter.
    json: OnceCell<Buffer>,
}

impl Unpacked {
    /// `None` for a record that some other program wrote, which is then read like any record.
    pub fn new(value: &[u8], offset: Offset, timestamp: Option<EventTime>) -> Result<Option<Self>> {
        let [MARK, format, rest @ ..] = value else { return Ok(None) };
        check_format(*format)?;
        let mut reader = Reader::new(rest);
        let read = reader.time().and_then(|oldest_source_time| Ok((oldest_source_time, Pack::read(reader)?)));
        Ok(read.ok().map(|(oldest_source_time, pack)| Self {
            pack,
            oldest_source_time,
            offset,
            timestamp,
            json: OnceCell::new(),
        }))
    }

    /// A record of `stream`. Any job's topic may have packed records, from when its stream was packed.
    pub fn of(stream: &Stream, records: &dyn Records, index: usize) -> Result<Option<Self>> {
        if stream.maker.is_none() || !Self::is_marked(records.raw(index)) {
            return Ok(None);
        }
        let read = Self::new(records.raw(index), records.offset(index), records.timestamp(index));
        if stream.is_packed { read } else { Ok(read.ok().flatten()) }
    }

    pub(crate) fn is_marked(value: &[u8]) -> bool {
        value.first() == Some(&MARK)
    }

    /// The JSON of each row of a record of a packed stream.
    pub fn json_of(value: &[u8]) -> Result<Vec<Vec<u8>>> {
        Ok(match Self::new(value, Offset::default(), None)? {
            Some(rows) => (0..rows.count()).map(|row| rows.raw(row).to_vec()).collect(),
            None => vec![value.to_vec()],
        })
    }

    fn json(&self) -> Buffer {
        let (encoder, batch) = (JsonEncoder::new(&self.pack.schema), &self.pack.batch);
        let (mut records, mut value) = (Buffer::default(), Vec::new());
        for row in 0..batch.len() {
            value.clear();
            encoder.encode(batch, row, &mut value);
            records.push(Outgoing { value: Some(&value), ..Outgoing::default() });
        }
        records
    }
}

impl Records for Unpacked {
    fn count(&self) -> usize {
        self.pack.batch.len()
    }

    fn offset(&self, _index: usize) -> Offset {
        self.offset
    }

    fn value(&self, index: usize) -> Result<&[u8], &str> {
        self.json.get_or_init(|| self.json()).value(index)
    }

    fn timestamp(&self, _index: usize) -> Option<EventTime> {
        self.timestamp
    }

    fn stamp(&self, index: usize) -> Option<Stamp> {
        Some(Stamp {
            id: self.pack.batch.ids[index],
            time: self.pack.batch.times[index],
            born: self.oldest_source_time,
        })
    }

    fn pack(&self) -> Option<&Pack> {
        Some(&self.pack)
    }
}
