//! Records into rows.

use tidemark_core::{Column, DataType, ReadSpec, Value};

use super::keys::Keys;
use super::scan::{Kind, Scanner, Token, compact, unescape};
use super::template::Templates;
use super::walk::{Refusal, Walk, key_text};
use super::window::{Lanes, Padded, Portable, Tail, WIDTH};
use crate::number::Short;
use crate::problem::{Problem, shown};
use crate::scalar::ScalarReader;
use crate::{digits, near};

/// Why a record is a dead letter.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct DecodeError(Box<str>);

macro_rules! refuse {
    ($($reason:tt)*) => { DecodeError(format!($($reason)*).into()) };
}

/// A wanted field.
#[derive(Clone, Debug)]
struct Target {
    slot: usize,
    reader: ScalarReader,
    /// How messages name it.
    label: String,
}

/// Reads the wanted fields of JSON records into columns, with no allocation for a row.
///
/// The whole record is validated, and what it gives never depends on the records before it.
#[derive(Clone, Debug)]
pub struct JsonDecoder {
    keys: Keys,
    targets: Vec<Target>,
    slots: Vec<Token>,
    templates: Templates,
    walk: Walk,
    text: String,
    json: Vec<u8>,
    #[cfg(target_arch = "x86_64")]
    avx2: Option<super::window::Avx2>,
}

impl JsonDecoder {
    /// `wanted` holds indexes into the fields of `spec`.
    pub fn new(spec: &ReadSpec, wanted: &[usize]) -> Self {
        let mut keys = Keys::new(spec, wanted);
        let target = |index: &usize| {
            let read = &spec.fields[*index];
            let label = match &read.from {
                Some(from) => format!("field `{}` (from `{from}`)", read.field.name),
                None => format!("field `{}`", read.field.name),
            };
            Target { slot: keys.slot(read.source()), reader: ScalarReader::new(read, spec), label }
        };
        Self {
            targets: wanted.iter().map(target).collect(),
            slots: vec![Token::default(); keys.slots.len() + 1],
            keys,
            templates: Templates::default(),
            walk: Walk::default(),
            text: String::new(),
            json: Vec::new(),
            #[cfg(target_arch = "x86_64")]
            avx2: super::window::Avx2::detect(),
        }
    }

    /// The same decoder as a processor without vector instructions runs it.
    #[must_use]
    pub fn portable(self) -> Self {
        Self {
            #[cfg(target_arch = "x86_64")]
            avx2: None,
            ..self
        }
    }

    /// Appends one row to `columns`, one for each wanted field, or leaves them all as they were.
    #[inline]
    pub fn decode(&mut self, record: &[u8], columns: &mut [Column]) -> Result<(), DecodeError> {
        #[cfg(target_arch = "x86_64")]
        if let Some(avx2) = self.avx2 {
            // SAFETY: an `Avx2` exists only where these features were detected.
            return unsafe { self.decode_avx2(avx2, record, columns) };
        }
        self.decode_portable(record, columns)
    }

    #[cfg(target_arch = "x86_64")]
    #[target_feature(enable = "avx2,bmi1,bmi2,lzcnt")]
    fn decode_avx2(
        &mut self,
        avx2: impl Lanes,
        record: &[u8],
        columns: &mut [Column],
    ) -> Result<(), DecodeError> {
        self.decode_with(avx2, record, columns)
    }

    fn decode_portable(&mut self, record: &[u8], columns: &mut [Column]) -> Result<(), DecodeError> {
        self.decode_with(Portable, record, columns)
    }

    #[inline(always)]
    fn decode_with(
        &mut self,
        lanes: impl Lanes,
        record: &[u8],
        columns: &mut [Column],
    ) -> Result<(), DecodeError> {
        assert_eq!(columns.len(), self.targets.len(), "one column for each wanted field");
        let mut tail = Tail::default();
        let padded = Padded::new(record, &mut tail);
        if !self.templates.find(lanes, padded, &mut self.slots) {
            self.walk(record)?;
        }
        let mut done = 0;
        loop {
            let (targets, slots, rest) = (&mut self.targets[done..], &self.slots[..], &mut columns[done..]);
            let Some(odd) = push_all_common(targets, slots, padded, rest) else { return Ok(()) };
            done += odd;
            if let Err(error) = self.push_any(done, record, &mut columns[done]) {
                columns[..done].iter_mut().for_each(|column| column.truncate(column.len() - 1));
                return Err(error);
            }
            done += 1;
        }
    }

    /// Finds the values of a record whose shape is new, and learns the shape if its keys are right.
    #[cold]
    fn walk(&mut self, record: &[u8]) -> Result<(), DecodeError> {
        let mut scanner = Scanner { bytes: record, at: 0 };
        self.walk.record(&mut scanner, &self.keys, &mut self.slots).map_err(|refusal| match refusal {
            _ if record.trim_ascii().is_empty() => refuse!("the record is empty"),
            Refusal::Syntax(syntax) => match &record[scanner.at..] {
                [] => refuse!("not valid JSON: {syntax}, but the record ends after byte {}", scanner.at),
                rest => refuse!("not valid JSON: {syntax} at byte {}: `{}`", scanner.at + 1, shown(rest)),
            },
            Refusal::NotObject => refuse!("the record is not a JSON object: {}", shown(record)),
            Refusal::Duplicate(slot) => refuse!("the key `{}` appears twice", self.keys.slots[slot]),
        })?;
        for index in 0..self.targets.len() {
            if self.slots[self.targets[index].slot].kind == Kind::Absent {
                self.check_absence(index, record)?;
            }
        }
        if self.walk.learnable {
            self.templates.learn(record, &self.walk.gaps, &self.slots);
        }
        Ok(())
    }

    fn check_absence(&mut self, index: usize, record: &[u8]) -> Result<(), DecodeError> {
        let Target { slot, reader, label } = &self.targets[index];
        for (parent, node) in self.keys.places(&self.keys.slots[*slot]) {
            if node.slot.is_some_and(|slot| self.slots[slot].kind != Kind::Absent) {
                continue;
            }
            let strangers = self.walk.strangers.iter().filter(|(object, _)| *object == parent);
            let mut names = Vec::new();
            for (_, key) in strangers {
                let name = key_text(record, *key, &mut self.text);
                if !reader.nullable {
                    names.push(name.to_owned());
                } else if near::is_slip(&node.key, name) {
                    let name = shown(name.as_bytes());
                    return Err(refuse!(
                        "{label} is absent, but the record has `{name}`: correct the key, read it with \
                         `from`, or declare `{name}` too if it is another field"
                    ));
                }
            }
            if let Some(name) = near::nearest(&node.key, names.iter().map(String::as_str)) {
                return Err(refuse!("{label} is missing; did you mean `{}`?", shown(name.as_bytes())));
            }
        }
        if reader.nullable { Ok(()) } else { Err(refuse!("{label} is missing")) }
    }

    #[cold]
    fn push_any(&mut self, index: usize, record: &[u8], column: &mut Column) -> Result<(), DecodeError> {
        let Target { slot, reader, label } = &mut self.targets[index];
        let token = self.slots[*slot];
        let bytes = &record[token.start..token.end];
        let text = str::from_utf8(bytes).unwrap_or_default();
        let value = match (token.kind, reader.ty) {
            (Kind::Absent | Kind::Null, _) if reader.nullable => Ok(Value::Null),
            (_, DataType::Json) => {
                self.json.clear();
                compact(bytes, &mut self.json);
                Ok(Value::Json(String::from_utf8_lossy(&self.json)))
            }
            (Kind::Absent | Kind::Null, _) => Err(Problem::Null),
            (Kind::Number, _) => reader.number(text),
            (Kind::Plain | Kind::Escaped, _) => {
                reader.text(unescape(&text[1..text.len() - 1], token.kind, &mut self.text))
            }
            (Kind::Nested, DataType::String) => Err(Problem::NotText),
            (Kind::Bool | Kind::Nested, _) => reader.text(text),
        };
        column.push(&value.map_err(|problem| refuse!("{label}: {} {problem}", shown(bytes)))?);
        Ok(())
    }
}

/// Pushes values until one is uncommon, and returns that one's place.
#[inline(always)]
fn push_all_common(
    targets: &mut [Target],
    slots: &[Token],
    record: Padded<'_>,
    columns: &mut [Column],
) -> Option<usize> {
    let count = targets.len();
    let mut targets = targets.iter_mut();
    for column in columns {
        let target = targets.next()?;
        if push_common(&mut target.reader, record, slots[target.slot], column).is_none() {
            return Some(count - targets.len() - 1);
        }
    }
    None
}

/// Pushes a value that is spelled as its type usually is. `None` leaves it to `push_any`.
#[inline(always)]
fn push_common(
    reader: &mut ScalarReader,
    record: Padded<'_>,
    token: Token,
    column: &mut Column,
) -> Option<()> {
    let Token { start, end, kind } = token;
    if kind == Kind::Plain {
        let length = end - start - 2;
        if reader.ty == DataType::String && length <= WIDTH {
            // SAFETY: a token is valid UTF-8, and so it is without its quotes.
            unsafe { column.push_str_prefix(record.window(start + 1), length) };
            return Some(());
        }
        let inside = &record.bytes[start + 1..end - 1];
        match reader.ty {
            DataType::Timestamp => column.push_int(reader.time.quick(inside)?.0),
            // SAFETY: as above.
            DataType::String => column.push_str(unsafe { str::from_utf8_unchecked(inside) }),
            _ => return None,
        }
    } else if kind == Kind::Number {
        let number = match Short::of_word(digits::word(record.window(start), 0), end - start) {
            Some(number) => number,
            None => Short::of(&record.bytes[start..end])?,
        };
        match reader.ty {
            DataType::Decimal(scale) => column.push_units(number.units(scale)?),
            DataType::Int => column.push_int(number.units(0)?.try_into().ok()?),
            DataType::Float => column.push_float(number.float()?),
            DataType::Timestamp => column.push_int(reader.time.quick_count(number.units(6)?)?.0),
            _ => return None,
        }
    } else if reader.nullable && matches!(kind, Kind::Absent | Kind::Null) {
        column.push_null();
    } else {
        (reader.ty == DataType::Bool && kind == Kind::Bool)
            .then(|| column.push_bool(record.bytes[start] == b't'))?;
    }
    Some(())
}
