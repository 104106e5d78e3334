//! Writes a Protobuf record as JSON.
//!
//! A message may give its fields in any order, and one field in several parts. So each message's fields are first
//! listed and sorted.

use std::ops::Range;

use tidemark_core::write_json_string;

use super::schema::{Field, Kind, Meaning, Presence, Schema};
use super::value::{Raw, SIZED, Values};
use crate::binary::{Malformed, Wire, Work};
use crate::keys::{Keys, Wish};

#[derive(Clone, Copy, Debug)]
struct Entry {
    /// Its index in its message's `fields`, and its place among the entries as they came.
    field: u32,
    order: u32,
    raw: Raw,
}

/// The fields of the messages that are being written, outermost first. It is kept from record to record.
#[derive(Debug, Default)]
pub(crate) struct Entries(Vec<Entry>);

pub(crate) fn write_json(
    (schema, message): (&Schema, usize),
    record: &[u8],
    keys: Keys<'_>,
    Entries(entries): &mut Entries,
    out: &mut Vec<u8>,
) -> Result<(), Malformed> {
    entries.clear();
    entries.push(Entry { field: 0, order: 0, raw: Raw::of_bytes(record, record) });
    let mut writer = Writer { values: Values { schema, record }, entries, out, work: Work::of(record) };
    writer.value(Kind::Message(message), 0..1, keys, 0)
}

struct Writer<'a> {
    values: Values<'a>,
    entries: &'a mut Vec<Entry>,
    out: &'a mut Vec<u8>,
    work: Work,
}

impl<'a> Writer<'a> {
    /// One value, from one or more entries.
    fn value(
        &mut self,
        kind: Kind,
        parts: Range<usize>,
        keys: Keys<'_>,
        depth: usize,
    ) -> Result<(), Malformed> {
        self.work.spend(1, depth)?;
        let (values, wish) = (self.values, keys.wish());
        match kind {
            Kind::Message(message) if !values.schema.is_scalar(kind, wish) => {
                let listed = self.list(message, parts)?;
                self.message(message, listed.clone(), keys, depth + 1)?;
                self.entries.truncate(listed.start);
            }
            Kind::Message(message) => {
                let parts = self.entries[parts].iter().map(|entry| entry.raw);
                values.well_known(message, parts, wish)?.write_json(self.out);
            }
            _ => values.scalar(kind, self.entries[parts.end - 1].raw, wish)?.write_json(self.out),
        }
        Work::check_size(self.out)
    }

    /// Adds the entries of the message in `parts`, by field and then as they came.
    fn list(&mut self, message: usize, parts: Range<usize>) -> Result<Range<usize>, Malformed> {
        let (Values { schema, record }, start) = (self.values, self.entries.len());
        for part in parts {
            let mut wire = Wire(self.entries[part].raw.bytes(record)?);
            while !wire.0.is_empty() {
                let (number, raw) = Raw::field(&mut wire, record)?;
                if let Ok(field) =
                    schema.messages[message].fields.binary_search_by_key(&number, |field| field.number)
                {
                    self.entries.push(Entry { field: field as u32, order: self.entries.len() as u32, raw });
                }
            }
        }
        self.entries[start..].sort_unstable_by_key(|entry| (entry.field, entry.order));
        Ok(start..self.entries.len())
    }

    fn of_field(&self, listed: &Range<usize>, field: usize) -> Range<usize> {
        let before =
            |end: usize| self.entries[listed.clone()].partition_point(|entry| (entry.field as usize) < end);
        listed.start + before(field)..listed.start + before(field + 1)
    }

    fn message(
        &mut self,
        message: usize,
        listed: Range<usize>,
        keys: Keys<'_>,
        depth: usize,
    ) -> Result<(), Malformed> {
        let message = &self.values.schema.messages[message];
        let last = self.entries[listed.clone()]
            .iter()
            .max_by_key(|entry| entry.order)
            .map(|entry| entry.field as usize);
        match (message.meaning, last) {
            (Meaning::Wrapper, _) => return self.field(&message.fields[0], listed, keys, depth),
            (Meaning::Choice, Some(at)) => {
                return self.field(&message.fields[at], self.of_field(&listed, at), keys, depth);
            }
            (Meaning::Choice, None) => {
                self.out.extend_from_slice(b"null");
                return Ok(());
            }
            _ => self.out.push(b'{'),
        }
        self.work.spend(message.fields.len(), depth)?;
        for (at, field) in message.fields.iter().enumerate() {
            write_json_string(&field.name, self.out);
            self.out.push(b':');
            let (keys, mut parts) = (keys.child(&field.name), self.of_field(&listed, at));
            if keys.is_read() {
                if field.oneof.is_some() && !parts.is_empty() {
                    parts = self.after_rivals(&message.fields, &listed, parts)?;
                }
                self.field(field, parts, keys, depth)?;
            } else {
                // Its key stays, since it may be a misspelling of one that is read.
                self.out.push(b'0');
            }
            self.out.push(b',');
            Work::check_size(self.out)?;
        }
        self.close(b'}');
        Ok(())
    }

    /// Those of a field's parts that no other field of its `oneof` comes after.
    fn after_rivals(
        &mut self,
        fields: &[Field],
        listed: &Range<usize>,
        parts: Range<usize>,
    ) -> Result<Range<usize>, Malformed> {
        self.work.spend(listed.len(), 0)?;
        let own = self.entries[parts.start].field;
        let is_rival = |entry: &&Entry| {
            entry.field != own && fields[entry.field as usize].oneof == fields[own as usize].oneof
        };
        let last = self.entries[listed.clone()].iter().filter(is_rival).map(|entry| entry.order).max();
        Ok(parts.start + self.entries[parts.clone()].partition_point(|entry| Some(entry.order) < last)
            ..parts.end)
    }

    fn field(
        &mut self,
        field: &'a Field,
        parts: Range<usize>,
        keys: Keys<'_>,
        depth: usize,
    ) -> Result<(), Malformed> {
        let (values, wish) = (self.values, keys.wish());
        match field.kind {
            Kind::Message(entry) if values.schema.is_map(field) => {
                self.out.push(b'{');
                parts.into_iter().try_for_each(|part| self.map_entry(entry, part, keys, depth + 1))?;
                self.close(b'}');
            }
            kind if field.presence == Presence::Repeated => {
                self.out.push(b'[');
                for part in parts {
                    let raw = self.entries[part].raw;
                    if raw.wire_type == SIZED && kind.wire_type() != SIZED {
                        self.packed(kind, raw, wish)?;
                    } else {
                        self.value(kind, part..part + 1, keys, depth + 1)?;
                        self.out.push(b',');
                    }
                }
                self.close(b']');
            }
            _ if parts.is_empty() => values.left_out(field, wish)?.write_json(self.out),
            kind => self.value(kind, parts, keys, depth)?,
        }
        Ok(())
    }

    fn packed(&mut self, kind: Kind, raw: Raw, wish: Wish) -> Result<(), Malformed> {
        let mut wire = Wire(raw.bytes(self.values.record)?);
        while !wire.0.is_empty() {
            let raw = Raw::read(kind.wire_type(), &mut wire, self.values.record)?;
            self.values.scalar(kind, raw, wish)?.write_json(self.out);
            self.out.push(b',');
            Work::check_size(self.out)?;
        }
        Ok(())
    }

    fn map_entry(
        &mut self,
        entry: usize,
        part: usize,
        keys: Keys<'_>,
        depth: usize,
    ) -> Result<(), Malformed> {
        let (values, listed) = (self.values, self.list(entry, part..part + 1)?);
        let [key, value] =
            [0, 1].map(|at| (values.schema.messages[entry].fields[at].kind, self.of_field(&listed, at)));
        let key = match key.1.last() {
            Some(last) => values.scalar(key.0, self.entries[last].raw, Wish::default())?,
            None => values.zero(key.0, Wish::default())?,
        };
        let start = self.out.len();
        key.write_json(self.out);
        if self.out[start] != b'"' {
            self.out.insert(start, b'"');
            self.out.push(b'"');
        }
        let keys = keys.child(str::from_utf8(&self.out[start + 1..self.out.len() - 1]).unwrap_or_default());
        self.out.push(b':');
        match value {
            (Kind::Message(_), parts) => self.value(value.0, parts, keys, depth)?,
            (kind, parts) if parts.is_empty() => values.zero(kind, keys.wish())?.write_json(self.out),
            (kind, parts) => self.value(kind, parts, keys, depth)?,
        }
        self.out.push(b',');
        self.entries.truncate(listed.start);
        Work::check_size(self.out)
    }

    fn close(&mut self, bracket: u8) {
        self.out.pop_if(|last| *last == b',');
        self.out.push(bracket);
    }
}
