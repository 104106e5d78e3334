//! The spelling of rows in transit and at rest. Users' topics hold it, so it never changes.

use tidemark_core::codec::{Put, Reader};
use tidemark_core::{EventTime, Fault, RowId};

/// A row of one side: its time, its id, then its key and its kept values, each after its length.
#[derive(Clone, Copy)]
pub struct Record<'a> {
    pub time: EventTime,
    pub id: RowId,
    /// Empty if it has a null, and so matches nothing.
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

    /// Gives its bytes as well.
    #[inline]
    pub fn read(from: &mut Reader<'a>) -> Result<(Self, &'a [u8]), Fault> {
        let start = from.rest();
        let record = Self { time: from.time()?, id: from.id()?, key: from.bytes()?, values: from.bytes()? };
        Ok((record, &start[..start.len() - from.rest().len()]))
    }
}

/// What an entry means for the account of input rows. A row on both sides of a join makes two entries.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Role {
    /// Its fate is that of the input row.
    Counted = 0,
    /// It follows the counted entry to the same partition, so it is late only if that one is.
    Twin = 1,
    /// The counted entry went to another partition, where the watermark may be another.
    Apart = 2,
}

/// A byte of flags, a record, and the row as JSON if the first step saw that it may be late.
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
            1 => Role::Twin,
            2 => Role::Apart,
            _ => return Err(Fault::Damaged("a join's entry has unknown flags")),
        };
        let (record, bytes) = Record::read(from)?;
        let json = if flags & HAS_JSON == 0 { None } else { Some(from.str()?) };
        Ok((Self { side: usize::from(flags & SIDE), role, record, json }, bytes))
    }
}
