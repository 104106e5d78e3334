//! The encoding of rows in the `shuffle` and `state` topics. Users' topics hold it, so it never changes.

use tidemark_core::codec::{Put, Reader};
use tidemark_core::{EventTime, Fault, RowId};

/// A row of one side: its time, its id, then its key and its kept values, each after its length.
#[derive(Clone, Copy)]
pub struct Record<'a> {
    pub time: EventTime,
    pub id: RowId,
    /// Empty if a part of the key is null. Such a row matches nothing.
    pub key: &'a [u8],
    pub values: &'a [u8],
}

impl<'a> Record<'a> {
    #[inline]
    pub fn write(&self, out: &mut Vec<u8>) {
        out.put_time(self.time);
        out.put_id(self.id);
        out.put_bytes(self.key);
        out.put_bytes(self.values);
    }

    /// Gives the record's encoded bytes as well.
    #[inline]
    pub fn read(from: &mut Reader<'a>) -> Result<(Self, &'a [u8]), Fault> {
        let start = from.rest();
        let record = Self { time: from.time()?, id: from.id()?, key: from.bytes()?, values: from.bytes()? };
        Ok((record, &start[..start.len() - from.rest().len()]))
    }
}

/// How an entry counts among the job's input rows. A row on both sides of a self-join makes two entries, and
/// must be counted once.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Role {
    /// The input row counts as used or late according to this entry.
    Counted = 0,
    /// A second entry that goes to the same partition as the counted one. It is late only if the counted one
    /// is, so it is never reported.
    SamePartition = 1,
    /// A second entry that goes to another partition, whose watermark may differ. If late, it is reported but
    /// not counted.
    OtherPartition = 2,
}

/// A byte of flags, a record, and the row as JSON if the read step saw that it may be late.
pub struct Entry<'a> {
    pub side: usize,
    pub role: Role,
    pub record: Record<'a>,
    pub json: Option<&'a str>,
}

const SIDE: u8 = 1;
const HAS_JSON: u8 = 2;
const ROLE_SHIFT: u8 = 2;

impl<'a> Entry<'a> {
    #[inline]
    pub fn write(&self, out: &mut Vec<u8>) {
        out.put_u8(
            self.side as u8 | (u8::from(self.json.is_some()) * HAS_JSON) | (self.role as u8) << ROLE_SHIFT,
        );
        self.record.write(out);
        if let Some(json) = self.json {
            out.put_str(json);
        }
    }

    /// Gives the bytes of its record as well.
    #[inline]
    pub fn read(from: &mut Reader<'a>) -> Result<(Self, &'a [u8]), Fault> {
        let flags = from.u8()?;
        let role = match flags >> ROLE_SHIFT {
            0 => Role::Counted,
            1 => Role::SamePartition,
            2 => Role::OtherPartition,
            _ => return Err(Fault::Damaged("a join's entry has unknown flags")),
        };
        let (record, bytes) = Record::read(from)?;
        let json = if flags & HAS_JSON == 0 { None } else { Some(from.str()?) };
        Ok((Self { side: usize::from(flags & SIDE), role, record, json }, bytes))
    }
}
