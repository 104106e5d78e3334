//! Records into rows.

use tidemark_core::{Column, ReadSpec};

use super::keys::Keys;
use super::scan::{Kind, Scanner, Token};
use super::simd::{Padded, Portable, Tail};
use super::target::Target;
use super::template::Templates;
use super::walk::{Refusal, Walk, key_text};
use crate::problem::quote_bytes;
use crate::scalar::ScalarReader;
use crate::similar_names;

/// Why a record is a dead letter.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct DecodeError(Box<str>);

macro_rules! refuse {
    ($($reason:tt)*) => { DecodeError(format!($($reason)*).into()) };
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
    tail: Tail,
    walk: Walk,
    key: String,
    /// Whether two fields read the same key. A template cannot express that, so none is learned.
    shares_keys: bool,
    #[cfg(target_arch = "x86_64")]
    avx2: Option<super::simd::Avx2>,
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
            Target::new(keys.slot(read.source()), ScalarReader::new(read, spec), label)
        };
        let targets: Vec<_> = wanted.iter().map(target).collect();
        Self {
            shares_keys: (0..targets.len())
                .any(|at| targets[..at].iter().any(|other| other.slot == targets[at].slot)),
            targets,
            slots: vec![Token::default(); keys.slots.len()],
            keys,
            templates: Templates::default(),
            tail: Tail::default(),
            walk: Walk::default(),
            key: String::new(),
            #[cfg(target_arch = "x86_64")]
            avx2: super::simd::Avx2::detect(),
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
        assert_eq!(columns.len(), self.targets.len(), "one column for each wanted field");
        if self.by_template(record, columns) { Ok(()) } else { self.by_walk(record, columns) }
    }

    #[inline]
    fn by_template(&mut self, record: &[u8], columns: &mut [Column]) -> bool {
        #[cfg(target_arch = "x86_64")]
        if let Some(avx2) = self.avx2 {
            // SAFETY: an `Avx2` exists only where these features were detected.
            return unsafe { self.by_template_avx2(avx2, record, columns) };
        }
        self.by_template_portable(record, columns)
    }

    #[cfg(target_arch = "x86_64")]
    #[target_feature(enable = "avx2,bmi1,bmi2,lzcnt")]
    fn by_template_avx2(&mut self, avx2: super::simd::Avx2, record: &[u8], columns: &mut [Column]) -> bool {
        self.templates.decode(avx2, Padded::new(record, &mut self.tail), &mut self.targets, columns)
    }

    fn by_template_portable(&mut self, record: &[u8], columns: &mut [Column]) -> bool {
        self.templates.decode(Portable, Padded::new(record, &mut self.tail), &mut self.targets, columns)
    }

    #[cold]
    fn by_walk(&mut self, record: &[u8], columns: &mut [Column]) -> Result<(), DecodeError> {
        self.find_values(record)?;
        for (index, target) in self.targets.iter_mut().enumerate() {
            let token = self.slots[target.slot];
            if let Err(problem) = target.push(record, token, &mut columns[index]) {
                columns[..index].iter_mut().for_each(|column| column.truncate(column.len() - 1));
                return Err(refuse!(
                    "{}: {} {problem}",
                    target.label,
                    quote_bytes(&record[token.start..token.end])
                ));
            }
        }
        if self.walk.learnable && !self.shares_keys {
            self.templates.learn(record, &self.walk.gaps, &self.targets);
        }
        Ok(())
    }

    /// Where a valid record has its wanted values, in the record's order.
    pub(crate) fn places(&mut self, record: &[u8]) -> Vec<std::ops::Range<usize>> {
        let walked = self.walk.record(&mut Scanner { bytes: record, at: 0 }, &self.keys, &mut self.slots);
        let wanted = self.walk.gaps.iter().filter(|gap| walked.is_ok() && gap.slot.is_some());
        wanted.map(|gap| gap.value.start..gap.value.end).collect()
    }

    fn find_values(&mut self, record: &[u8]) -> Result<(), DecodeError> {
        let mut scanner = Scanner { bytes: record, at: 0 };
        self.walk.record(&mut scanner, &self.keys, &mut self.slots).map_err(|refusal| match refusal {
            _ if record.trim_ascii().is_empty() => refuse!("the record is empty"),
            Refusal::Syntax(syntax) => match &record[scanner.at..] {
                [] => refuse!("not valid JSON: {syntax}, but the record ends after byte {}", scanner.at),
                rest => {
                    refuse!("not valid JSON: {syntax} at byte {}: `{}`", scanner.at + 1, quote_bytes(rest))
                }
            },
            Refusal::NotObject => refuse!("the record is not a JSON object: {}", quote_bytes(record)),
            Refusal::Duplicate(slot) => refuse!("the key `{}` appears twice", self.keys.slots[slot]),
        })?;
        for index in 0..self.targets.len() {
            if self.slots[self.targets[index].slot].kind == Kind::Absent {
                self.check_absence(index, record)?;
            }
        }
        Ok(())
    }

    fn check_absence(&mut self, index: usize, record: &[u8]) -> Result<(), DecodeError> {
        let Target { slot, reader, label, .. } = &self.targets[index];
        for (parent, node) in self.keys.places(&self.keys.slots[*slot]) {
            if node.slot.is_some_and(|slot| self.slots[slot].kind != Kind::Absent) {
                continue;
            }
            let unknown_keys = self.walk.unknown_keys.iter().filter(|(object, _)| *object == parent);
            let mut names = Vec::new();
            for (_, key) in unknown_keys {
                let name = key_text(record, *key, &mut self.key);
                if !reader.nullable {
                    names.push(name.to_owned());
                } else if similar_names::is_slip(&node.key, name) {
                    let name = quote_bytes(name.as_bytes());
                    return Err(refuse!(
                        "{label} is absent, but the record has `{name}`: correct the key, read it with \
                         `from`, or declare `{name}` too if it is another field"
                    ));
                }
            }
            if let Some(name) = similar_names::nearest(&node.key, names.iter().map(String::as_str)) {
                return Err(refuse!("{label} is missing; did you mean `{}`?", quote_bytes(name.as_bytes())));
            }
        }
        if reader.nullable { Ok(()) } else { Err(refuse!("{label} is missing")) }
    }
}
