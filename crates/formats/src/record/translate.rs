//! Finds how a record was written, and makes JSON of it, or at once its row.

use std::collections::HashMap;
use std::sync::Arc;

use tidemark_core::{Column, ReadSpec, RecordFormat, SchemaText, text};

use super::envelope::wrapped_keys;
use super::framing::{Frame, SCHEMA_ID_HEADER};
use super::headers::Headers;
use super::registry::{SchemaId, SchemaRegistry};
use super::text::LineReader;
use super::unread::Unread;
use super::writer_schema::WriterSchema;
use crate::binary::{Malformed, Wanted};
use crate::json::{DecodeError, MAX_PARTS, Target, refuse, split_events};
use crate::keys::{KeyTree, Keys};
use crate::{avro, protobuf};

/// When a job has met this many schemas it forgets them all, and compiles those again that are still in use.
const MAX_SCHEMAS: usize = 256;
const NO_REGISTRY: &str = "add a [registry] section with the registry's `url`";

/// Where a record's JSON is.
#[derive(Clone, Copy)]
pub(super) enum Translated {
    /// It needed none: a plan has pushed its row.
    Pushed,
    /// In the record, from this byte on.
    InPlace(usize),
    /// In the translator's `json`.
    Written,
    /// It is no event.
    Nothing,
}

pub(super) enum Goal<'a> {
    Rows(&'a mut [Target], &'a mut [Column]),
    /// JSON with every value, also those that no job reads.
    Whole,
}

enum Compiled {
    Json,
    Avro(avro::Plan),
    /// With the plan of each message that has come so far.
    Protobuf(protobuf::Schema, Vec<(usize, Option<protobuf::Plan>)>),
    Broken(String),
}

pub(super) struct Translator {
    format: RecordFormat,
    registry: Option<Arc<dyn SchemaRegistry>>,
    keys: KeyTree,
    wanted: Option<Vec<Wanted>>,
    /// The stream's `schema` comes first, if it has one.
    compiled: Vec<Compiled>,
    own_message: Option<usize>,
    by_id: HashMap<SchemaId, usize>,
    last: Option<(SchemaId, usize)>,
    lines: Option<LineReader>,
    entries: protobuf::Entries,
    pub json: Vec<u8>,
    /// The schema that the last record named.
    pub schema_id: Option<SchemaId>,
}

impl Translator {
    pub fn new(spec: &ReadSpec, wanted: &[usize], registry: Option<Arc<dyn SchemaRegistry>>) -> Self {
        let records = &spec.records;
        let mut translator = Self {
            format: records.format,
            registry,
            keys: if records.envelope.is_some() { wrapped_keys(spec) } else { KeyTree::new(spec, wanted) },
            wanted: Wanted::all(spec, wanted),
            compiled: Vec::new(),
            own_message: None,
            by_id: HashMap::new(),
            last: None,
            lines: (records.format == RecordFormat::Text).then(|| LineReader::new(spec)),
            entries: protobuf::Entries::default(),
            json: Vec::new(),
            schema_id: None,
        };
        if let Some(schema) = &records.schema {
            translator.own_message = Some(translator.add(schema, records.message.as_deref()));
        }
        translator
    }

    /// Whether a record that starts as JSON does can be nothing else.
    pub fn is_plain(&self) -> bool {
        self.format == RecordFormat::Json && self.registry.is_none()
    }

    /// Pushes the row of a record that is surely of the stream's own schema, or names that of the record before
    /// it, if a plan takes it. That is nearly every record of Avro or Protobuf. Otherwise it changes nothing.
    #[inline(always)]
    pub fn by_known_schema(
        &mut self,
        value: &[u8],
        headers: &dyn Headers,
        targets: &mut [Target],
        columns: &mut [Column],
    ) -> Option<()> {
        let (schema, bytes) = match (Frame::of_prefix(value), self.last) {
            (Some(mut frame), Some((id, index))) if id == frame.id => match &self.compiled[index] {
                Compiled::Protobuf(schema, _) => ((index, frame.take_message(schema).ok()?), frame.rest),
                _ => ((index, 0), frame.rest),
            },
            (None, _) if !may_be_json(value) => ((0, self.own_message?), value),
            _ => return None,
        };
        if self.registry.is_some() && headers.get(SCHEMA_ID_HEADER).is_some() {
            return None;
        }
        self.by_plan(schema, bytes, targets, columns)
    }

    /// Whether JSON that was made of the last record was made of Avro or Protobuf.
    pub fn is_binary(&self) -> bool {
        self.schema_id.is_some() || self.lines.is_none()
    }

    /// Gives the number of the message.
    fn add(&mut self, source: &SchemaText, message: Option<&str>) -> usize {
        let parsed = WriterSchema::parse(source).and_then(|schema| Ok((schema.message(message)?, schema)));
        let message = parsed.as_ref().map_or(0, |(message, _)| *message);
        self.compiled.push(match parsed {
            Ok((_, WriterSchema::Json)) => Compiled::Json,
            Ok((_, WriterSchema::Avro(schema))) => {
                Compiled::Avro(avro::Plan::compile(&schema, self.wanted.as_deref(), self.keys.root()))
            }
            Ok((_, WriterSchema::Protobuf(schema))) => Compiled::Protobuf(schema, Vec::new()),
            Err(reason) => Compiled::Broken(text::shorten(&reason, 300)),
        });
        message
    }

    #[inline]
    pub fn record(
        &mut self,
        value: &[u8],
        headers: &dyn Headers,
        goal: &mut Goal<'_>,
    ) -> Result<Translated, Unread> {
        self.schema_id = None;
        let header = self.registry.as_ref().and_then(|_| headers.get(SCHEMA_ID_HEADER));
        let frame = match header {
            Some(header) => Some(Frame::of_header(header)?),
            None => Frame::of_prefix(value),
        };
        let Some(frame) = frame else { return self.unframed(value, headers, goal) };
        self.schema_id = Some(frame.id);
        match self.framed(frame, value, goal) {
            // A bare Avro record may start with a zero too.
            Err(Unread::Bad(error))
                if header.is_none() && self.format == RecordFormat::Avro && self.own_message.is_some() =>
            {
                let translated = self.by_schema((0, 0), value, goal).map_err(|_| error)?;
                self.schema_id = None;
                Ok(translated)
            }
            result => result,
        }
    }

    #[inline]
    fn framed(
        &mut self,
        mut frame: Frame<'_>,
        value: &[u8],
        goal: &mut Goal<'_>,
    ) -> Result<Translated, Unread> {
        let start = |frame: &Frame<'_>| if frame.is_header { 0 } else { value.len() - frame.rest.len() };
        let index = match self.last {
            Some((id, index)) if id == frame.id => index,
            _ if self.registry.is_some() => self.look_up(frame.id)?,
            _ if self.is_json(frame.rest) => return Ok(Translated::InPlace(start(&frame))),
            _ => {
                return Err(refuse!(
                    "the record starts as those of a schema registry do, and is not JSON; {NO_REGISTRY}"
                )
                .into());
            }
        };
        let message = match &self.compiled[index] {
            Compiled::Json => return Ok(Translated::InPlace(start(&frame))),
            Compiled::Protobuf(schema, _) => {
                frame.take_message(schema).map_err(|why| malformed("Protobuf", why))?
            }
            _ => 0,
        };
        Ok(self.by_schema((index, message), &value[start(&frame)..], goal)?)
    }

    fn look_up(&mut self, id: SchemaId) -> Result<usize, Unread> {
        if let (false, Some(registry)) = (self.by_id.contains_key(&id), &self.registry) {
            let source = registry.schema(id)?;
            if self.by_id.len() >= MAX_SCHEMAS {
                self.by_id.clear();
                self.compiled.truncate(self.own_message.iter().len());
            }
            self.by_id.insert(id, self.compiled.len());
            self.add(&source, None);
        }
        self.last = Some((id, self.by_id[&id]));
        Ok(self.by_id[&id])
    }

    fn unframed(
        &mut self,
        value: &[u8],
        headers: &dyn Headers,
        goal: &mut Goal<'_>,
    ) -> Result<Translated, Unread> {
        let needs_registry = || refuse!("the record names its schema in a header; {NO_REGISTRY}");
        match (self.format, self.own_message) {
            (RecordFormat::Text, _) => self.text(value, goal),
            // The collector writes JSON, whatever the format.
            _ if self.is_json(value) => Ok(Translated::InPlace(0)),
            (_, Some(message)) => Ok(self.by_schema((0, message), value, goal)?),
            _ if headers.get(SCHEMA_ID_HEADER).is_some() => Err(needs_registry().into()),
            (RecordFormat::Json, _) => Ok(Translated::InPlace(0)),
            _ if self.registry.is_some() => Err(refuse!(
                "the record names no schema of the registry, and the stream has no `schema` file"
            )
            .into()),
            _ => Err(refuse!(
                "the record's schema is not known; give the stream a `schema` file, or {NO_REGISTRY}"
            )
            .into()),
        }
    }

    /// One of the events that an earlier call found in a record.
    pub fn event(&mut self, event: &[u8], goal: &mut Goal<'_>) -> Result<Translated, Unread> {
        if self.lines.is_some() && self.schema_id.is_none() {
            self.text(event, goal)
        } else {
            Ok(Translated::InPlace(0))
        }
    }

    /// Where the bytes could also be a record of the stream's own schema, they must be valid throughout.
    #[inline]
    fn is_json(&self, bytes: &[u8]) -> bool {
        let [b'{' | b'[', inside @ .., b'}' | b']'] = bytes.trim_ascii() else { return false };
        matches!(inside.trim_ascii_start().first(), None | Some(b'"' | b'{'))
            && (self.own_message.is_none() || split_events(bytes).is_ok())
    }

    fn text(&mut self, value: &[u8], goal: &Goal<'_>) -> Result<Translated, Unread> {
        let (is_json, trim) = (self.is_json(value), |line: &[u8]| {
            line.len() - line.iter().rev().take_while(|byte| matches!(byte, b'\r' | b'\n')).count()
        });
        let line = &value[..trim(value)];
        let Some(lines) = self.lines.as_mut().filter(|lines| !(is_json && lines.prefers_json())) else {
            return Ok(Translated::InPlace(0));
        };
        if line.contains(&b'\n') {
            let place = |line: &[u8]| line.as_ptr().addr() - value.as_ptr().addr();
            let lines = line.split(|byte| *byte == b'\n').filter(|line| !line.trim_ascii().is_empty());
            let places =
                Vec::from_iter(lines.take(MAX_PARTS + 1).map(|line| place(line)..place(line) + trim(line)));
            return Err(match places.len() {
                0 => refuse!("the record is empty").into(),
                1..=MAX_PARTS => Unread::Several(places),
                _ => refuse!("the record has more than {MAX_PARTS} lines").into(),
            });
        }
        self.json.clear();
        match lines.write_json(line, goal.keys(&self.keys), &mut self.json) {
            Ok(is_event) => Ok(if is_event { Translated::Written } else { Translated::Nothing }),
            Err(_) if is_json => Ok(Translated::InPlace(0)),
            Err(error) => Err(error.into()),
        }
    }

    #[inline]
    fn by_schema(
        &mut self,
        (index, message): (usize, usize),
        bytes: &[u8],
        goal: &mut Goal<'_>,
    ) -> Result<Translated, DecodeError> {
        if let Goal::Rows(targets, columns) = goal
            && self.by_plan((index, message), bytes, targets, columns).is_some()
        {
            return Ok(Translated::Pushed);
        }
        let keys = goal.keys(&self.keys);
        self.json.clear();
        match &self.compiled[index] {
            Compiled::Json => self.json.extend_from_slice(bytes),
            Compiled::Broken(reason) => return Err(refuse!("the record's schema cannot be used: {reason}")),
            Compiled::Avro(plan) => {
                let mut datum = avro::Datum::new(&plan.schema, bytes);
                datum
                    .write_json(keys, &mut self.json)
                    .and_then(|()| datum.wire.end())
                    .map_err(|why| malformed("Avro", why))?;
            }
            Compiled::Protobuf(schema, _) => {
                protobuf::write_json((schema, message), bytes, keys, &mut self.entries, &mut self.json)
                    .map_err(|why| malformed("Protobuf", why))?;
            }
        }
        Ok(Translated::Written)
    }

    /// Pushes a whole row, or nothing.
    #[inline]
    fn by_plan(
        &mut self,
        (index, message): (usize, usize),
        bytes: &[u8],
        targets: &mut [Target],
        columns: &mut [Column],
    ) -> Option<()> {
        let before = columns.first().map_or(0, Column::len);
        let pushed = match &mut self.compiled[index] {
            Compiled::Avro(plan) => plan.run(bytes, targets, columns),
            Compiled::Protobuf(schema, plans) => {
                let at = plans.iter().position(|(known, _)| *known == message).unwrap_or_else(|| {
                    let compile =
                        |wanted: &Vec<_>| protobuf::Plan::compile(schema, message, wanted, self.keys.root());
                    plans.push((message, self.wanted.as_ref().and_then(compile)));
                    plans.len() - 1
                });
                plans[at].1.as_mut()?.run(schema, bytes, targets, columns)
            }
            Compiled::Json | Compiled::Broken(_) => None,
        };
        if pushed.is_none() {
            columns.iter_mut().for_each(|column| column.truncate(before));
        }
        pushed
    }
}

impl Goal<'_> {
    fn keys<'k>(&self, stream: &'k KeyTree) -> Keys<'k> {
        if matches!(self, Self::Whole) { Keys::ALL } else { stream.root() }
    }
}

fn malformed(format: &str, why: Malformed) -> DecodeError {
    refuse!("the record is not {format} of its schema: {why}")
}

/// A quick look at the last byte, which rules out nearly all binary records.
#[inline(always)]
fn may_be_json(bytes: &[u8]) -> bool {
    bytes.last().is_some_and(|last| matches!(last, b'}' | b']') || last.is_ascii_whitespace())
}
