//! The encoding of a partial result on its way from the read step to the merge step.

use tidemark_core::codec::{Put, Reader};
use tidemark_core::{EventTime, Fault, RowId, Span};

use crate::accumulate::Cells;

/// What the rows of one group in one pane add up to.
#[derive(Clone, Copy, Debug)]
pub struct Entry<'a> {
    pub head: Head<'a>,
    pub body: Body<'a>,
}

#[derive(Clone, Copy, Debug)]
pub struct Head<'a> {
    /// For sessions, the times of the first and the last row. Otherwise both are a time in the pane.
    pub first: EventTime,
    pub last: EventTime,
    pub rows: u64,
    /// A row that may be late is combined with no other, so that `late_events` can show it whole. This is its
    /// identity and JSON, and `first` is its own time.
    pub row: Option<(RowId, &'a str)>,
}

impl Head<'_> {
    pub fn write(&self, out: &mut Vec<u8>) {
        out.put_time(self.first);
        out.put_i64((self.last - self.first).0);
        out.put_u64(self.rows << 1 | u64::from(self.row.is_some()));
        if let Some((id, json)) = self.row {
            out.put_id(id);
            out.put_str(json);
        }
    }
}

impl<'a> Entry<'a> {
    #[inline]
    pub fn read(reader: &mut Reader<'a>) -> Result<Self, Fault> {
        let first = reader.time()?;
        let last = first + Span(reader.i64()?);
        let rows = reader.u64()?;
        let row = if rows & 1 == 1 { Some((reader.id()?, reader.str()?)) } else { None };
        Ok(Self { head: Head { first, last, rows: rows >> 1, row }, body: Body::read(reader)? })
    }
}

/// The part of an entry that is also saved as state.
#[derive(Clone, Copy, Debug)]
pub struct Body<'a> {
    /// The values of the `by` columns.
    pub key: &'a [u8],
    /// Each accumulator's state.
    pub cell: &'a [u8],
}

impl<'a> Body<'a> {
    /// The body of a slot, whose cell is encoded into `buffer`.
    #[inline]
    pub fn of(key: &'a [u8], cells: &Cells, slot: u32, buffer: &'a mut Vec<u8>) -> Self {
        buffer.clear();
        cells.write(slot, buffer);
        Self { key, cell: buffer }
    }

    #[inline]
    pub fn write(&self, out: &mut Vec<u8>) {
        out.put_bytes(self.key);
        out.put_bytes(self.cell);
    }

    #[inline]
    pub fn read(reader: &mut Reader<'a>) -> Result<Self, Fault> {
        Ok(Self { key: reader.bytes()?, cell: reader.bytes()? })
    }
}
