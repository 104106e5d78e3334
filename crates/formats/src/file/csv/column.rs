//! One CSV column: what its cells show of their spelling, and the JSON that they become.

use tidemark_core::{DataType, ReadField, ReadSpec, compact_json, write_json_string};

use crate::file::evidence::Evidence;
use crate::file::names::Binding;
use crate::json::is_valid;
use crate::problem::{Problem, quote_bytes};
use crate::scalar::ScalarReader;
use crate::time::DayOrder;

/// What databases and R write for a missing number, time or boolean.
const NULLS: [&str; 4] = ["NULL", "null", "\\N", "NA"];

struct Typed {
    reader: ScalarReader,
    /// The reader as it was before the rest of the file settled anything. The JSON decoder reads a cell this way.
    plain: ScalarReader,
}

pub(super) struct Column {
    pub name: String,
    /// `"name":`
    key: Vec<u8>,
    typed: Option<Typed>,
    /// Whether a field is a path into it.
    nested: bool,
    pub evidence: Evidence,
}

impl Column {
    pub fn new(binding: Binding<'_>, spec: &ReadSpec) -> Self {
        let mut key = Vec::new();
        write_json_string(&binding.key, &mut key);
        key.push(b':');
        // Two fields may want the cell as two types, so it stays text.
        let typed = match binding.fields[..] {
            [read] => {
                Some(ScalarReader::new(read, spec)).map(|reader| Typed { plain: reader.clone(), reader })
            }
            _ => None,
        };
        let paths = spec.value_fields().map(ReadField::path).chain(spec.records.each.clone());
        let nested = paths.into_iter().any(|path| path.0.len() > 1 && path.outer() == binding.key);
        Self { name: binding.key, key, typed, nested, evidence: Evidence::default() }
    }

    pub fn may_be_ambiguous(&self) -> bool {
        self.typed.as_ref().is_some_and(|Typed { reader, .. }| match reader.ty {
            DataType::Timestamp => reader.time.order.is_none(),
            ty => ty.is_numeric() && reader.separator.is_none(),
        })
    }

    pub fn observe(&mut self, text: &str, line: u64) {
        let Some(Typed { reader, .. }) = &mut self.typed else { return };
        let readings = match reader.ty {
            DataType::Timestamp => reader.time.readings(text),
            _ => text.contains(['.', ',']).then(|| reader.readings(text)),
        };
        if let Some(readings) = readings {
            self.evidence.add(readings, line, text);
        }
    }

    /// Settles the day order or the decimal separator of each column, and returns the first value that stays ambiguous.
    /// A column with no evidence of its own goes by the other columns of times, or of numbers.
    pub fn settle(columns: &mut [Self], delimiter: u8) -> Option<(u64, String)> {
        let pooled = [false, true].map(|times| {
            let kin = columns.iter().filter(|column| column.is_time() == times);
            kin.fold([0, 0], |sum, column| [0, 1].map(|side| sum[side] + column.evidence.votes[side]))
        });
        let open = columns.iter_mut().filter(|column| column.may_be_ambiguous());
        let doubts =
            open.filter_map(|column| column.settle_alone(pooled[usize::from(column.is_time())], delimiter));
        doubts.min()
    }

    fn is_time(&self) -> bool {
        self.typed.as_ref().is_some_and(|typed| typed.reader.ty == DataType::Timestamp)
    }

    fn settle_alone(&mut self, pooled: [u64; 2], delimiter: u8) -> Option<(u64, String)> {
        let reader = &mut self.typed.as_mut()?.reader;
        let (line, text) = self.evidence.first_ambiguous.as_ref()?;
        let votes = if self.evidence.votes == [0, 0] { pooled } else { self.evidence.votes };
        let problem = match (reader.ty, Evidence::verdict(votes)) {
            (DataType::Timestamp, Some(side)) => {
                reader.time.order = Some(DayOrder::BOTH[side]);
                return None;
            }
            (DataType::Timestamp, None) => Problem::WhichOrder,
            (_, Some(side)) => {
                reader.separator = Some(b".,"[side]);
                return None;
            }
            // Only the countries of the decimal comma save with semicolons, and write 1.234 for 1234.
            (_, None)
                if delimiter != b';'
                    && votes[1] == 0
                    && reader.text(text) != Err(Problem::WhichSeparator) =>
            {
                self.evidence.first_ambiguous = None;
                return None;
            }
            (_, None) => Problem::WhichSeparator,
        };
        Some((*line, format!("column `{}`: \"{text}\" {problem}", self.name)))
    }

    /// Appends the member. A cell that is not of its type stays a string, for the decoder to refuse.
    pub fn write(&mut self, text: &str, quoted: bool, out: &mut Vec<u8>) -> Result<(), String> {
        out.extend_from_slice(&self.key);
        let ty = self.typed.as_ref().map(|typed| typed.reader.ty);
        if (self.nested || ty == Some(DataType::Json)) && is_valid(text.as_bytes()) {
            compact_json(text.as_bytes(), out);
            return Ok(());
        }
        let Some(Typed { reader, plain }) = &mut self.typed else {
            write_json_string(text, out);
            return Ok(());
        };
        let marked = !quoted && NULLS.contains(&text) && (reader.ty != DataType::String || text == "\\N");
        if reader.nullable && (text.is_empty() || marked) {
            out.extend_from_slice(b"null");
            return Ok(());
        }
        match reader.text(text) {
            Ok(value) => value.write_json(out),
            Err(problem) if plain.text(text).is_ok() => {
                let (name, text) = (&self.name, quote_bytes(text.as_bytes()));
                return Err(format!("field `{name}`: \"{text}\" {problem}, going by the rest of the file"));
            }
            Err(_) => write_json_string(text, out),
        }
        Ok(())
    }
}
