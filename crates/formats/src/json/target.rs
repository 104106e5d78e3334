//! The wanted fields, and how a JSON value goes into the column of one.

use tidemark_core::{Column, DataType, Value, compact_json};

use super::scan::{Kind, Scanner, Token, unescape};
use crate::number::ShortNumber;
use crate::problem::Problem;
use crate::scalar::ScalarReader;

#[derive(Clone, Debug)]
pub(crate) struct Target {
    pub reader: ScalarReader,
    text: String,
    json: Vec<u8>,
    written: Vec<u8>,
}

impl Target {
    pub fn new(reader: ScalarReader) -> Self {
        Self { reader, text: String::new(), json: Vec::new(), written: Vec::new() }
    }

    /// As `push`, for the one JSON value that `write` gives.
    pub fn push_written(&mut self, write: impl FnOnce(&mut Vec<u8>), column: &mut Column) -> Option<()> {
        let mut json = std::mem::take(&mut self.written);
        json.clear();
        write(&mut json);
        let pushed =
            Scanner::new(&json, 0).value(1).ok().and_then(|token| self.push(&json, token, column).ok());
        self.written = json;
        pushed
    }

    /// Pushes any value, or nothing if it is not of the field's type.
    #[inline(never)]
    pub(super) fn push(&mut self, record: &[u8], token: Token, column: &mut Column) -> Result<(), Problem> {
        if token.kind == Kind::Number && self.push_number(&record[..token.end], token.start, column).is_some()
        {
            return Ok(());
        }
        if let Kind::Flawed(flaw) = token.kind {
            return Err(Problem::Flawed(flaw));
        }
        // SAFETY: any other token is valid UTF-8.
        let text = unsafe { str::from_utf8_unchecked(&record[token.start..token.end]) };
        let reader = &mut self.reader;
        let value = match (token.kind, reader.ty) {
            (Kind::Absent | Kind::Null, _) if reader.nullable => Value::Null,
            (_, DataType::Json) => {
                self.json.clear();
                compact_json(text.as_bytes(), &mut self.json);
                Value::Json(String::from_utf8_lossy(&self.json))
            }
            (Kind::Absent | Kind::Null, _) => return Err(Problem::Null),
            (Kind::Bool, DataType::Bool) => Value::Bool(text == "true"),
            (Kind::Number, _) => reader.number(text)?,
            (Kind::Plain | Kind::Escaped, _) => {
                reader.text(unescape(&text[1..text.len() - 1], token.kind, &mut self.text))?
            }
            (Kind::Nested, DataType::String) => return Err(Problem::NotText),
            (Kind::Bool | Kind::Nested | Kind::Flawed(_), _) => reader.text(text)?,
        };
        column.push(&value);
        Ok(())
    }

    /// Pushes the valid number from `start` to the end of `text`, if it is a short and simple one.
    #[inline(always)]
    pub fn push_number(&self, text: &[u8], start: usize, column: &mut Column) -> Option<()> {
        let number =
            ShortNumber::at_end(text, text.len() - start).or_else(|| ShortNumber::of(&text[start..]))?;
        match self.reader.ty {
            DataType::Decimal(scale) => column.push_units(number.units(scale)?),
            DataType::Int => column.push_int(number.units(0)?.try_into().ok()?),
            DataType::Float => column.push_float(number.float()?),
            DataType::Timestamp => column.push_int(self.reader.time.quick_count(number.units(6)?)?.0),
            _ => return None,
        }
        Some(())
    }
}
