//! How a record names its schema in a registry: with five bytes in front, or in a header.

use super::registry::SchemaId;
use crate::binary::{Malformed, Wire, put_zigzag};
use crate::json::{DecodeError, refuse};
use crate::problem::quote_bytes;
use crate::protobuf;

pub const SCHEMA_ID_HEADER: &str = "__value_schema_id";

/// A schema's id, and the bytes after it.
pub(super) struct Frame<'a> {
    pub id: SchemaId,
    pub rest: &'a [u8],
    pub is_header: bool,
}

impl<'a> Frame<'a> {
    #[inline]
    pub fn of_prefix(bytes: &'a [u8]) -> Option<Self> {
        let (number, rest) = bytes.strip_prefix(&[0])?.split_first_chunk()?;
        Some(Self { id: SchemaId::Number(u32::from_be_bytes(*number)), rest, is_header: false })
    }

    pub fn of_header(header: &'a [u8]) -> Result<Self, DecodeError> {
        let guid = header.strip_prefix(&[1]).and_then(<[u8]>::split_first_chunk);
        let guid = guid.map(|(guid, rest)| (SchemaId::Guid(u128::from_be_bytes(*guid)), rest));
        match guid.or_else(|| Self::of_prefix(header).map(|frame| (frame.id, frame.rest))) {
            Some((id, rest)) => Ok(Self { id, rest, is_header: true }),
            None => Err(refuse!("the header {SCHEMA_ID_HEADER} names no schema: `{}`", quote_bytes(header))),
        }
    }

    /// Takes the indexes that say which message of a Protobuf schema the record is. None stand for the first.
    #[inline]
    pub fn take_message(&mut self, schema: &protobuf::Schema) -> Result<usize, Malformed> {
        let mut wire = Wire(self.rest);
        let count = if self.is_header && self.rest.is_empty() { 0 } else { wire.zigzag()? as u64 };
        let (mut among, mut message) = (&schema.outermost, schema.outermost.first());
        for _ in 0..count {
            message = among.get(wire.zigzag()? as usize);
            let Some(found) = message else { break };
            among = &schema.messages[*found].nested;
        }
        self.rest = wire.0;
        message.copied().ok_or(Malformed::Other("its prefix names a message that the schema lacks"))
    }
}

/// `indexes` are those of a Protobuf message.
pub(super) fn prefix(id: u32, indexes: Option<&[usize]>) -> Vec<u8> {
    let mut prefix = [&[0][..], &id.to_be_bytes()].concat();
    match indexes {
        None => {}
        Some([0]) => prefix.push(0),
        Some(indexes) => {
            [indexes.len()].iter().chain(indexes).for_each(|number| put_zigzag(*number as i64, &mut prefix));
        }
    }
    prefix
}
