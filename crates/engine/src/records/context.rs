//! What `tidemark retry` needs of a rejected record beside its payload. It is the Kafka key of the dead letter.

use tidemark_core::Fault;
use tidemark_core::codec::{Put, Reader};
use tidemark_formats::HeaderList;

const VERSION: u8 = 1;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct RecordContext {
    pub payload: Payload,
    /// Of the rows that `each` makes of the payload, those that were rejected. None stands for all.
    pub parts: Vec<u32>,
    pub key: Option<Vec<u8>>,
    pub headers: HeaderList,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Payload {
    /// The record's value, or one of its events.
    #[default]
    Value,
    /// The record had no value.
    Tombstone,
    /// JSON of a row that a sink refused, with each field under its own name.
    Row,
    /// Too much to keep. What is left of Protobuf could pass for a whole record.
    Cut,
}

impl RecordContext {
    pub fn to_bytes(&self) -> Vec<u8> {
        let mut bytes = vec![VERSION, self.payload as u8];
        bytes.put_usize(self.parts.len());
        self.parts.iter().for_each(|part| bytes.put_u64((*part).into()));
        put_optional(&mut bytes, self.key.as_deref());
        for (name, value) in &self.headers.0 {
            bytes.put_bytes(name);
            put_optional(&mut bytes, value.as_deref());
        }
        bytes
    }

    /// No bytes are a record of which nothing more is known.
    pub fn from_bytes(bytes: &[u8]) -> Result<Self, Fault> {
        const DAMAGED: Fault = Fault::Damaged("a dead letter's key is not of a known version");
        let [VERSION, payload, rest @ ..] = bytes else {
            return if bytes.is_empty() { Ok(Self::default()) } else { Err(DAMAGED) };
        };
        let payload = *[Payload::Value, Payload::Tombstone, Payload::Row, Payload::Cut]
            .get(usize::from(*payload))
            .ok_or(DAMAGED)?;
        let mut reader = Reader::new(rest);
        let parts = (0..reader.count()?).map(|_| Ok(reader.u64()? as u32)).collect::<Result<_, Fault>>()?;
        let mut context =
            Self { payload, parts, key: optional(&mut reader)?, headers: HeaderList::default() };
        while !reader.is_empty() {
            context.headers.0.push((reader.bytes()?.to_vec(), optional(&mut reader)?));
        }
        Ok(context)
    }
}

fn put_optional(out: &mut Vec<u8>, bytes: Option<&[u8]>) {
    out.put_bool(bytes.is_some());
    bytes.into_iter().for_each(|bytes| out.put_bytes(bytes));
}

fn optional(reader: &mut Reader<'_>) -> Result<Option<Vec<u8>>, Fault> {
    reader.bool()?.then(|| Ok(reader.bytes()?.to_vec())).transpose()
}
