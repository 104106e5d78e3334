//! One field's value from text: a JSON string or number, or a CSV cell.

use tidemark_core::{DataType, Decimal, ReadField, ReadSpec, Value};

use crate::number;
use crate::problem::Problem;
use crate::time::TimeReader;

#[derive(Clone, Debug)]
pub(crate) struct ScalarReader {
    pub ty: DataType,
    pub nullable: bool,
    pub time: TimeReader,
    /// The decimal separator, where the pipeline file or the rest of the input has settled it.
    pub separator: Option<u8>,
    respelled: String,
}

impl ScalarReader {
    pub fn new(read: &ReadField, spec: &ReadSpec) -> Self {
        Self {
            ty: read.field.ty,
            nullable: read.field.nullable,
            time: TimeReader::new(read.format.as_deref(), spec.timezone.clone()),
            separator: spec.decimal_separator,
            respelled: String::new(),
        }
    }

    /// From a number in JSON's syntax.
    pub fn number<'a>(&mut self, text: &'a str) -> Result<Value<'a>, Problem> {
        match self.ty {
            DataType::String | DataType::Json => Ok(text.into()),
            DataType::Bool | DataType::Timestamp => self.text(text),
            ty => numeric(ty, text),
        }
    }

    pub fn text<'a>(&mut self, text: &'a str) -> Result<Value<'a>, Problem> {
        let trimmed = text.trim();
        match self.ty {
            DataType::String | DataType::Json => Ok(text.into()),
            _ if trimmed.is_empty() => self.nullable.then_some(Value::Null).ok_or(Problem::Empty),
            DataType::Bool => boolean(trimmed).map(Value::Bool),
            DataType::Timestamp => match self.time.read(trimmed) {
                Err(_) if self.nullable && is_unset_time(trimmed) => Ok(Value::Null),
                time => time.map(Value::Timestamp),
            },
            ty => {
                self.respell(trimmed)?;
                numeric(ty, &self.respelled)
            }
        }
    }

    /// Whether `text` is a number with a decimal point, and whether it is one with a decimal comma.
    pub fn readings(&mut self, text: &str) -> [bool; 2] {
        [b'.', b','].map(|separator| number::respell(text, separator, &mut self.respelled).is_some())
    }

    fn respell(&mut self, text: &str) -> Result<(), Problem> {
        let separator = match self.separator {
            Some(separator) => separator,
            None if !text.contains(',') && text.matches('.').count() < 2 => b'.',
            None => match self.readings(text) {
                // `1,234` is ambiguous, except in an int, where the comma can only separate thousands.
                [true, true] if self.ty != DataType::Int => return Err(Problem::WhichSeparator),
                [true, _] => b'.',
                [false, _] => b',',
            },
        };
        number::respell(text, separator, &mut self.respelled).ok_or_else(|| match self.readings(text) {
            [false, false] => Problem::NotNumber,
            _ => Problem::OtherSeparator(separator.into()),
        })
    }
}

fn numeric(ty: DataType, text: &str) -> Result<Value<'static>, Problem> {
    match ty {
        DataType::Decimal(scale) => Ok(Decimal::new(number::decimal(text, scale)?, scale).into()),
        DataType::Int => number::int(text).map(Value::Int),
        _ => number::float(text).map(Value::Float),
    }
}

/// The start of the year 1, which Go and .NET write for a time that was never set, or MySQL's date of zeros.
fn is_unset_time(text: &str) -> bool {
    let spelled = ["0001-01-01", "0000-00-00"].iter().find_map(|date| text.strip_prefix(date));
    let rest = spelled.or_else(|| text.strip_prefix("-62135596800"));
    rest.is_some_and(|rest| rest.chars().all(|letter| "0:.+- TZUC".contains(letter)))
}

fn boolean(text: &str) -> Result<bool, Problem> {
    const SPELLINGS: [[&str; 2]; 7] =
        [["false", "true"], ["0", "1"], ["no", "yes"], ["f", "t"], ["n", "y"], ["off", "on"], ["0.0", "1.0"]];
    let found = SPELLINGS.as_flattened().iter().position(|word| word.eq_ignore_ascii_case(text));
    found.map(|at| at % 2 == 1).ok_or(Problem::NotBool)
}
