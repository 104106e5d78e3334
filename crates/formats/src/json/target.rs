//! The wanted fields, and how a JSON value goes into the column of one.

use tidemark_core::{Column, DataType, Value, compact_json};

use super::scan::{Kind, Token, unescape};
use crate::number::ShortNumber;
use crate::problem::Problem;
use crate::scalar::ScalarReader;

#[derive(Clone, Debug)]
pub(super) struct Target {
    pub slot: usize,
    pub reader: ScalarReader,
    /// How messages name it.
    pub label: String,
    text: String,
    json: Vec<u8>,
}

impl Target {
    pub fn new(slot: usize, reader: ScalarReader, label: String) -> Self {
        Self { slot, reader, label, text: String::new(), json: Vec::new() }
    }

    /// Pushes any value, or nothing if it is not of the field's type.
    #[inline(never)]
    pub fn push(&mut self, record: &[u8], token: Token, column: &mut Column) -> Result<(), Problem> {
        if token.kind == Kind::Number && self.push_number(&record[..token.end], token.start, column).is_some()
        {
            return Ok(());
        }
        // SAFETY: a token is valid UTF-8.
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
            (Kind::Bool | Kind::Nested, _) => reader.text(text)?,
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
