//! Records of any format into rows.

use std::sync::Arc;

use tidemark_core::{Column, DataType, Envelope, ReadSpec, text};

use super::envelope::{Opener, UNAVAILABLE};
use super::headers::Headers;
use super::outside::Outside;
use super::registry::{RegistryError, SchemaRegistry};
use super::translate::{Goal, Translated, Translator};
use super::unread::Unread;
use crate::json::{DecodeError, JsonDecoder, Refusal, refuse, split_events};

/// How much of a binary record a dead letter's reason shows as JSON.
const SHOWN_CHARS: usize = 400;

/// Reads the wanted fields of a stream's records into columns. Each call appends all of an event's rows, or none.
pub struct RecordReader {
    value: ValueReader,
    outside: Option<Outside>,
    /// Whether a record that matches a template needs nothing more.
    is_plain: bool,
}

impl RecordReader {
    /// `wanted` holds indexes into the fields of `spec`.
    pub fn new(spec: &ReadSpec, wanted: &[usize], registry: Option<Arc<dyn SchemaRegistry>>) -> Self {
        let typed = Vec::from_iter(wanted.iter().map(|field| (*field, spec.fields[*field].field.ty)));
        Self::with_types(spec, &typed, registry)
    }

    /// As `new`, for fields that are wanted in a wider type than their own.
    pub fn with_types(
        spec: &ReadSpec,
        wanted: &[(usize, DataType)],
        registry: Option<Arc<dyn SchemaRegistry>>,
    ) -> Self {
        let (mut spec, fields) = (spec.clone(), Vec::from_iter(wanted.iter().map(|(field, _)| *field)));
        let outside = Outside::new(&spec, &fields);
        if outside.is_none() {
            wanted.iter().for_each(|(field, ty)| spec.fields[*field].field.ty = *ty);
        }
        let fields = outside.as_ref().map_or(&fields, |outside| &outside.from_value);
        let value = ValueReader {
            translator: Translator::new(&spec, fields, registry),
            rows: JsonRows {
                opener: spec.records.envelope.map(|kind| Opener::new(kind, &spec)),
                is_debezium: spec.records.envelope == Some(Envelope::Debezium),
                decoder: JsonDecoder::new(&spec, fields),
                names: fields.iter().map(|field| spec.fields[*field].field.name.clone()).collect(),
            },
        };
        let is_plain = value.translator.is_plain() && value.rows.opener.is_none() && outside.is_none();
        Self { value, outside, is_plain }
    }

    /// Gives the number of rows. None is no error: the record is filtered.
    #[inline]
    pub fn read(
        &mut self,
        value: &[u8],
        headers: &dyn Headers,
        columns: &mut [Column],
    ) -> Result<usize, Unread> {
        let ValueReader { translator, rows } = &mut self.value;
        let is_pushed = match self.is_plain {
            true => rows.decoder.by_template(value, columns),
            false if self.outside.is_some() => false,
            false => translator.by_known_schema(value, headers, &mut rows.decoder.targets, columns).is_some(),
        };
        if is_pushed {
            return Ok(1);
        }
        self.read_part(value, true, headers, columns)
    }

    /// Reads one of the events that the last call of `read` found.
    pub fn read_event(
        &mut self,
        event: &[u8],
        headers: &dyn Headers,
        columns: &mut [Column],
    ) -> Result<usize, DecodeError> {
        self.read_part(event, false, headers, columns).map_err(|unread| match unread {
            Unread::Bad(error) => error,
            _ => Refusal::Several.into(),
        })
    }

    /// Reads all of a record's events, and gives the reasons of those that are dead letters.
    pub fn read_all(
        &mut self,
        value: &[u8],
        headers: &dyn Headers,
        columns: &mut [Column],
    ) -> Result<Vec<DecodeError>, RegistryError> {
        match self.read(value, headers, columns) {
            Ok(_) => Ok(Vec::new()),
            Err(Unread::Bad(error)) => Ok(vec![error]),
            Err(Unread::Several(events)) => Ok(events
                .into_iter()
                .filter_map(|event| self.read_event(&value[event], headers, columns).err())
                .collect()),
            Err(Unread::Registry(error)) => Err(error),
        }
    }

    /// The whole record as JSON, if it is in another format or has a registry's prefix.
    pub fn to_json(&mut self, value: &[u8], headers: &dyn Headers) -> Result<Option<Vec<u8>>, RegistryError> {
        let translator = &mut self.value.translator;
        match translator.record(value, headers, &mut Goal::Whole) {
            Ok(Translated::Written) => Ok(Some(translator.json.clone())),
            Ok(Translated::InPlace(start @ 1..)) => Ok(Some(value[start..].to_vec())),
            Err(Unread::Registry(error)) => Err(error),
            _ => Ok(None),
        }
    }

    /// One JSON event without its envelope. `None` if it holds no row, or is not what the envelope should be.
    pub fn unwrap(&mut self, json: &[u8]) -> Option<Vec<u8>> {
        self.value
            .rows
            .opener
            .as_mut()
            .map_or(Some(json), |opener| opener.open(json).ok()?)
            .map(<[u8]>::to_vec)
    }

    #[inline(never)]
    fn read_part(
        &mut self,
        bytes: &[u8],
        is_record: bool,
        headers: &dyn Headers,
        columns: &mut [Column],
    ) -> Result<usize, Unread> {
        let Some(outside) = &mut self.outside else {
            return self.value.read(bytes, is_record, headers, columns);
        };
        let (rows, before) = (self.value.read(bytes, is_record, headers, outside.begin())?, length(columns));
        outside.finish(rows, headers, columns).inspect_err(|_| truncate(columns, before))?;
        Ok(rows)
    }
}

fn length(columns: &[Column]) -> usize {
    columns.first().map_or(0, Column::len)
}

fn truncate(columns: &mut [Column], rows: usize) {
    columns.iter_mut().for_each(|column| column.truncate(rows));
}

/// Reads the fields that are in a record's value.
struct ValueReader {
    translator: Translator,
    rows: JsonRows,
}

impl ValueReader {
    #[inline]
    fn read(
        &mut self,
        bytes: &[u8],
        is_record: bool,
        headers: &dyn Headers,
        columns: &mut [Column],
    ) -> Result<usize, Unread> {
        let mut goal = Goal::Rows(&mut self.rows.decoder.targets, columns);
        let translated = match is_record {
            true => self.translator.record(bytes, headers, &mut goal),
            false => self.translator.event(bytes, &mut goal),
        };
        let rows = match translated {
            Ok(Translated::Pushed) => return Ok(1),
            Ok(Translated::Nothing) => Ok(0),
            Ok(Translated::Written) => {
                self.rows.read_whole(&self.translator.json, columns).map_err(Unread::Bad)
            }
            Ok(Translated::InPlace(start)) => {
                self.rows.read(&bytes[start..], columns).map_err(|refusal| match refusal {
                    Refusal::Bad(error) => error.into(),
                    Refusal::Several => split_events(&bytes[start..]).map_or_else(Unread::Bad, |events| {
                        Unread::Several(
                            events.into_iter().map(|event| start + event.start..start + event.end).collect(),
                        )
                    }),
                })
            }
            Err(unread) => return Err(self.explain(unread, None)),
        };
        let is_binary =
            is_record && matches!(translated, Ok(Translated::Written)) && self.translator.is_binary();
        rows.map_err(|unread| self.explain(unread, is_binary.then_some((bytes, headers))))
    }

    /// Adds the schema's id, and for a binary record what it holds.
    #[cold]
    fn explain(&mut self, unread: Unread, binary: Option<(&[u8], &dyn Headers)>) -> Unread {
        let Unread::Bad(error) = unread else { return unread };
        let id = self.translator.schema_id.map_or(String::new(), |id| format!(" (schema id {id})"));
        let shown =
            match binary.map(|(bytes, headers)| self.translator.record(bytes, headers, &mut Goal::Whole)) {
                Some(Ok(Translated::Written)) => {
                    let start = &self.translator.json[..self.translator.json.len().min(4 * SHOWN_CHARS + 4)];
                    format!("; the record is {}", text::shorten(&String::from_utf8_lossy(start), SHOWN_CHARS))
                }
                _ => String::new(),
            };
        refuse!("{error}{id}{shown}").into()
    }
}

/// Reads JSON events, in their envelope.
struct JsonRows {
    opener: Option<Opener>,
    is_debezium: bool,
    decoder: JsonDecoder,
    names: Vec<String>,
}

impl JsonRows {
    #[inline]
    fn read(&mut self, json: &[u8], columns: &mut [Column]) -> Result<usize, Refusal> {
        let Some(opener) = &mut self.opener else { return self.decoder.rows(json, columns) };
        let Some(event) = opener.open(json)? else { return Ok(0) };
        let before = length(columns);
        let rows = self.decoder.rows(event, columns).map_err(DecodeError::from)?;
        let is_unavailable = |column: &Column| {
            matches!(column.ty(), DataType::String | DataType::Json)
                && (before..column.len()).any(|row| column.str(row).contains(UNAVAILABLE))
        };
        if let Some(column) = columns.iter().position(|column| self.is_debezium && is_unavailable(column)) {
            truncate(columns, before);
            let name = &self.names[column];
            return Err(refuse!(
                "field `{name}`: the database left out this value, since it is large and did not change \
                 ({UNAVAILABLE}); give the table REPLICA IDENTITY FULL"
            )
            .into());
        }
        Ok(rows)
    }

    /// For JSON that was made from a record. Its events have no bytes of their own, so they stand or fall together.
    fn read_whole(&mut self, json: &[u8], columns: &mut [Column]) -> Result<usize, DecodeError> {
        let before = length(columns);
        match self.read(json, columns) {
            Err(Refusal::Several) => {
                let rows = split_events(json)?.into_iter().map(|event| self.read(&json[event], columns));
                let rows = rows.sum::<Result<usize, _>>().map_err(DecodeError::from).and_then(|rows| {
                    let most = crate::MAX_PARTS;
                    if rows > most {
                        Err(refuse!("the record would make more than {most} rows"))
                    } else {
                        Ok(rows)
                    }
                });
                rows.inspect_err(|_| truncate(columns, before))
            }
            rows => Ok(rows?),
        }
    }
}
