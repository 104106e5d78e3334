//! The runtime's own record in a partition of the `state` topic. It is written with every commit that changes it.

use tidemark_core::codec::{Put, Reader};
use tidemark_core::{EventTime, Fault};

use super::ledger::check_format;
use super::marks::Marks;
use super::spool::Replay;
use crate::failure::Result;
use crate::records::Offset;

/// The format whenever no commit is left part-way. Every release reads it.
const WHOLE: u8 = 1;

/// The same fields, and then what is left to do. The first release cannot finish that, so it stops at this format.
const PART_WAY: u8 = 2;

#[derive(Clone, Default)]
pub(crate) struct Head {
    pub fingerprint: u64,
    /// The shuffle record to go on with, and how many of its pieces are done.
    pub offset: Offset,
    pub pieces_done: usize,
    /// The number and size of the operator's entries, once the spool has been replayed.
    pub entries: u64,
    pub bytes: u64,
    pub watermark: Option<EventTime>,
    pub inputs: Vec<EventTime>,
    pub marks: Marks,
    /// The operator has stopped part-way through its unfinished rows.
    pub is_emitting: bool,
    /// Set while the partition holds any chunk of a spool.
    pub replay: Option<Replay>,
    /// Some entries are in smaller pieces than format 1 has, for a low `max.message.bytes` or a slow broker.
    pub is_finely_cut: bool,
}

impl Head {
    pub fn watermark(&self) -> EventTime {
        self.watermark.unwrap_or(EventTime::MIN)
    }

    pub fn to_bytes(&self) -> Vec<u8> {
        let is_part_way = self.is_emitting || self.replay.is_some() || self.is_finely_cut;
        let mut out = vec![if is_part_way { PART_WAY } else { WHOLE }];
        out.put_u64(self.fingerprint);
        out.put_i64(self.offset.0);
        out.put_usize(self.pieces_done);
        out.put_u64(self.entries);
        out.put_u64(self.bytes);
        out.put_time(self.watermark());
        out.put_usize(self.inputs.len());
        self.inputs.iter().for_each(|watermark| out.put_time(*watermark));
        self.marks.write(&mut out);
        if is_part_way {
            let Replay { sent, end } = self.replay.unwrap_or_default();
            out.put_bool(self.is_emitting);
            out.put_usize(sent);
            out.put_usize(end);
        }
        out
    }

    pub fn read(bytes: &[u8]) -> Result<Self> {
        let mut reader = Reader::new(bytes);
        let format = reader.u8()?;
        if format != PART_WAY {
            check_format(format)?;
        }
        let mut head = Self {
            fingerprint: reader.u64()?,
            offset: Offset(reader.i64()?),
            pieces_done: reader.usize()?,
            entries: reader.u64()?,
            bytes: reader.u64()?,
            watermark: Some(reader.time()?),
            inputs: (0..reader.count()?).map(|_| reader.time()).collect::<Result<_, Fault>>()?,
            marks: Marks::read(&mut reader)?,
            ..Self::default()
        };
        if format == PART_WAY {
            head.is_emitting = reader.bool()?;
            head.replay = Some(Replay { sent: reader.usize()?, end: reader.usize()? });
        }
        Ok(head)
    }
}
