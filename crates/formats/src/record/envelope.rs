//! Takes an event out of Kafka Connect's wrapper, and a row out of Debezium's change event.

use tidemark_core::{Envelope, ReadSpec};

use super::connect::Schemas;
use crate::json::{Document, Nodes, Refusal, Shape, refuse};
use crate::keys::KeyTree;

/// What Debezium sends for a large value that an update left as it was.
pub(super) const UNAVAILABLE: &str = "__debezium_unavailable_value";
/// Where a change event has a row.
const ROWS: [&str; 2] = ["after", "before"];
/// The members of a change event that a row gets too, each under its name with `_` in front.
const OFFERED: [&str; 4] = ["op", "ts_ms", "source", "before"];

pub(super) struct Opener {
    kind: Envelope,
    keys: KeyTree,
    /// Those of `OFFERED` that a field starts with.
    offered: Vec<&'static str>,
    schemas: Schemas,
    nodes: Nodes,
    payload: Vec<u8>,
    row: Vec<u8>,
}

/// The keys of a whole record of a stream that has an envelope.
pub(crate) fn wrapped_keys(spec: &ReadSpec) -> KeyTree {
    KeyTree::whole(spec, if spec.records.envelope == Some(Envelope::Debezium) { &ROWS } else { &[] })
}

impl Opener {
    pub fn new(kind: Envelope, spec: &ReadSpec) -> Self {
        let is_declared =
            |name: &&str| spec.value_fields().any(|read| read.path().outer().strip_prefix('_') == Some(name));
        Self {
            kind,
            keys: wrapped_keys(spec),
            offered: OFFERED.into_iter().filter(is_declared).collect(),
            schemas: Schemas::default(),
            nodes: Nodes::default(),
            payload: Vec::new(),
            row: Vec::new(),
        }
    }

    /// `None` for what holds no row: a tombstone, a truncation or a message.
    pub fn open<'a>(&'a mut self, mut json: &'a [u8]) -> Result<Option<&'a [u8]>, Refusal> {
        if json.trim_ascii() == b"null" {
            return Ok(None);
        }
        let mut document = Document::of_object(json, &mut self.nodes)?;
        let parts =
            document.member(Document::ROOT, "schema")?.zip(document.member(Document::ROOT, "payload")?);
        if let Some(parts) = parts.filter(|_| document.children(Document::ROOT).len() == 2) {
            if document.shape(parts.1) == Shape::Null {
                return Ok(None);
            }
            self.payload.clear();
            self.schemas.write_payload(&mut document, parts, self.keys.root(), &mut self.payload)?;
            json = &self.payload;
            document = Document::of_object(json, &mut self.nodes).map_err(crate::DecodeError::from)?;
        }
        if self.kind == Envelope::Connect {
            return Ok(Some(json));
        }
        let op = document.member(Document::ROOT, "op")?.ok_or_else(|| {
            refuse!("the record has no `op`, so it is no change event of Debezium; for a row that was unwrapped already, use envelope = \"connect\"")
        })?;
        let side = match &*document.text(op) {
            "t" | "m" => return Ok(None),
            op => ROWS[usize::from(op == "d")],
        };
        let row = document.member(Document::ROOT, side)?;
        let shape = row.map_or(Shape::Null, |row| document.shape(row));
        let Some(row) = row.filter(|_| shape == Shape::Object) else {
            return Err(refuse!(
                "the change event's `{side}` should be an object, but it is {}",
                shape.describe()
            )
            .into());
        };
        self.row.clear();
        self.row.push(b'{');
        for name in &self.offered {
            if let Some(member) = document.member(Document::ROOT, name)? {
                let parts = [b"\"_", name.as_bytes(), b"\":", document.raw(member), b","];
                parts.iter().for_each(|part| self.row.extend_from_slice(part));
            }
        }
        if document.children(row).is_empty() {
            self.row.pop_if(|last| *last == b',');
        }
        self.row.extend_from_slice(&document.raw(row)[1..]);
        Ok(Some(&self.row))
    }
}
