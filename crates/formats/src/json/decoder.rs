//! JSON records into rows.

use std::ops::Range;

use tidemark_core::{Column, ReadSpec};

use super::document::{Document, Nodes};
use super::error::{DecodeError, Refusal, refuse};
use super::events::MAX_PARTS;
use super::rows::RowFinder;
use super::scan::Token;
use super::simd::{Padded, Portable, Tail};
use super::target::Target;
use super::template::{Gap, Templates};
use crate::problem::quote_bytes;
use crate::scalar::ScalarReader;

/// The most that the rows of one event may take together. Each row repeats its parents' values.
const MAX_ROWS_BYTES: usize = 32 << 20;
/// Nor may they take more than this many times the event, so that a fetch of such events fits in memory.
const MAX_GROWTH: usize = 256;

/// Reads the wanted fields of JSON records into columns, with no allocation for a row.
///
/// The whole record is validated, and what it gives never depends on the records before it.
#[derive(Clone, Debug)]
pub struct JsonDecoder {
    finder: RowFinder,
    pub(crate) targets: Vec<Target>,
    templates: Templates,
    tail: Tail,
    nodes: Nodes,
    gaps: Vec<Gap>,
    #[cfg(target_arch = "x86_64")]
    avx2: Option<super::simd::Avx2>,
}

impl JsonDecoder {
    /// `wanted` holds indexes into the fields of `spec`.
    pub fn new(spec: &ReadSpec, wanted: &[usize]) -> Self {
        let target = |index: &usize| Target::new(ScalarReader::new(&spec.fields[*index], spec));
        Self {
            finder: RowFinder::new(spec, wanted),
            targets: wanted.iter().map(target).collect(),
            templates: Templates::default(),
            tail: Tail::default(),
            nodes: Nodes::default(),
            gaps: Vec::new(),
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

    /// Appends the row of one object to `columns`, one for each wanted field, or leaves them all as they were.
    ///
    /// A [`RecordReader`](crate::RecordReader) also takes other formats, envelopes and several events.
    #[inline]
    pub fn decode(&mut self, record: &[u8], columns: &mut [Column]) -> Result<(), DecodeError> {
        assert_eq!(columns.len(), self.targets.len(), "one column for each wanted field");
        Ok(self.rows(record, columns).map(drop)?)
    }

    /// As `decode`, and gives the number of rows, which `each` decides.
    #[inline]
    pub(crate) fn rows(&mut self, record: &[u8], columns: &mut [Column]) -> Result<usize, Refusal> {
        if self.by_template(record, columns) { Ok(1) } else { self.by_document(record, columns) }
    }

    #[inline]
    pub(crate) fn by_template(&mut self, record: &[u8], columns: &mut [Column]) -> bool {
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

    #[inline(never)]
    fn by_document(&mut self, record: &[u8], columns: &mut [Column]) -> Result<usize, Refusal> {
        let mut document = Document::of_object(record, &mut self.nodes)?;
        let (before, targets) = (columns.first().map_or(0, Column::len), &mut self.targets);
        let most = MAX_ROWS_BYTES.min(record.len() * MAX_GROWTH);
        let (mut rows, mut bytes, mut wrong) = (0, 0, None);
        let pushed = self.finder.for_each_row(&mut document, &mut |document, found| {
            rows += 1;
            if rows > MAX_PARTS {
                return Err(refuse!("`each` would make more than {MAX_PARTS} rows of the event"));
            } else if bytes > most {
                return Err(refuse!(
                    "the rows that `each` makes of the event would take more than {most} bytes"
                ));
            }
            // A key that is missing or misspelt is the likelier cause, so it is named before a wrong value.
            found.iter().try_for_each(|found| found.as_ref().map(drop)).map_err(Clone::clone)?;
            for (index, node) in found.iter().flatten().enumerate() {
                let token = node.map_or(Token::default(), |node| document.nodes[node].value);
                bytes += token.end - token.start + size_of::<i64>();
                if let Err(problem) = targets[index].push(record, token, &mut columns[index]) {
                    wrong = Some(index);
                    return Err(refuse!("{} {problem}", quote_bytes(&record[token.start..token.end])));
                }
            }
            Ok(())
        });
        if let Err(error) = pushed {
            columns.iter_mut().for_each(|column| column.truncate(before));
            let label =
                wrong.map_or(String::new(), |index| format!("{}: ", self.finder.fields[index].0.label));
            return Err(refuse!("{label}{error}").into());
        }
        if !self.finder.has_each() && self.finder.gaps(&mut document, &mut self.gaps) {
            self.templates.learn(record, &self.gaps, &self.targets);
        }
        Ok(rows)
    }

    /// Where a valid record has its wanted values, in the record's order.
    pub(crate) fn places(&mut self, record: &[u8]) -> Vec<Range<usize>> {
        let Ok(mut document) = Document::of_object(record, &mut self.nodes) else { return Vec::new() };
        let mut places = Vec::new();
        // Decoding will report what is wrong with the record.
        let _ = self.finder.for_each_row(&mut document, &mut |document, found| {
            let values = found.iter().flatten().flatten().map(|node| document.nodes[*node].value);
            places.extend(values.map(|value| value.start..value.end));
            Ok(())
        });
        places.sort_by_key(|place| place.start);
        places.dedup();
        places
    }
}
