//! The values of one field for many rows, stored with no allocation for a row.

use std::borrow::Cow;
use std::mem::discriminant;

use crate::{DataType, Decimal, EventTime, Value};

/// A null row holds a zero or an empty text here.
#[derive(Clone, Debug, PartialEq)]
pub enum ColumnData {
    /// Strings and JSON, end to end in one buffer.
    Text {
        ends: Vec<usize>,
        text: String,
    },
    /// Ints, and timestamps in microseconds.
    Int(Vec<i64>),
    Float(Vec<f64>),
    Bool(Vec<bool>),
    /// Units at the column's scale.
    Decimal(Vec<i128>),
}

/// Pushing a value of another type panics: types are settled when the pipeline file is checked.
#[derive(Clone, Debug, PartialEq)]
pub struct Column {
    ty: DataType,
    data: ColumnData,
    /// Whether each row is null. The list ends at the last null, so it is empty for a column with no nulls.
    nulls: Vec<bool>,
}

impl Column {
    pub fn new(ty: DataType) -> Self {
        let data = match ty {
            DataType::String | DataType::Json => ColumnData::Text { ends: Vec::new(), text: String::new() },
            DataType::Int | DataType::Timestamp => ColumnData::Int(Vec::new()),
            DataType::Float => ColumnData::Float(Vec::new()),
            DataType::Bool => ColumnData::Bool(Vec::new()),
            DataType::Decimal(_) => ColumnData::Decimal(Vec::new()),
        };
        Self { ty, data, nulls: Vec::new() }
    }

    /// `None` unless the parts make a column of this type. `nulls` may end at the last null.
    pub fn from_parts(ty: DataType, data: ColumnData, nulls: Vec<bool>) -> Option<Self> {
        let is_sound = match &data {
            ColumnData::Text { ends, text } => {
                ends.is_sorted()
                    && ends.last().copied().unwrap_or(0) == text.len()
                    && (text.is_ascii() || ends.iter().all(|end| text.is_char_boundary(*end)))
            }
            ColumnData::Decimal(values) => values.iter().all(|units| Decimal::checked(*units, 0).is_some()),
            _ => true,
        };
        let is_of_type = discriminant(&data) == discriminant(&Self::new(ty).data);
        let column = Self { ty, data, nulls };
        (is_sound && is_of_type && column.nulls.len() <= column.len()).then_some(column)
    }

    #[inline]
    pub fn ty(&self) -> DataType {
        self.ty
    }

    #[inline]
    pub fn data(&self) -> &ColumnData {
        &self.data
    }

    #[inline]
    pub fn len(&self) -> usize {
        match &self.data {
            ColumnData::Text { ends, .. } => ends.len(),
            ColumnData::Int(values) => values.len(),
            ColumnData::Float(values) => values.len(),
            ColumnData::Bool(values) => values.len(),
            ColumnData::Decimal(values) => values.len(),
        }
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// Roughly the memory that the rows take.
    pub fn bytes(&self) -> usize {
        match &self.data {
            ColumnData::Text { ends, text } => ends.len() * 8 + text.len(),
            ColumnData::Decimal(values) => values.len() * 16,
            _ => self.len() * 8,
        }
    }

    #[inline]
    pub fn is_null(&self, row: usize) -> bool {
        self.nulls.get(row).copied().unwrap_or(false)
    }

    /// False only if no row is null.
    #[inline]
    pub fn may_have_nulls(&self) -> bool {
        !self.nulls.is_empty()
    }

    /// The row of a string or JSON column; empty for a null.
    #[inline]
    pub fn str(&self, row: usize) -> &str {
        let ColumnData::Text { ends, text } = &self.data else { self.mismatch("text") };
        &text[if row == 0 { 0 } else { ends[row - 1] }..ends[row]]
    }

    #[inline]
    pub fn get(&self, row: usize) -> Value<'_> {
        if self.is_null(row) {
            return Value::Null;
        }
        match (&self.data, self.ty) {
            (ColumnData::Text { .. }, DataType::Json) => Value::Json(Cow::Borrowed(self.str(row))),
            (ColumnData::Text { .. }, _) => Value::Str(Cow::Borrowed(self.str(row))),
            (ColumnData::Int(values), DataType::Timestamp) => Value::Timestamp(EventTime(values[row])),
            (ColumnData::Int(values), _) => Value::Int(values[row]),
            (ColumnData::Float(values), _) => Value::Float(values[row]),
            (ColumnData::Bool(values), _) => Value::Bool(values[row]),
            (ColumnData::Decimal(values), DataType::Decimal(scale)) => {
                Decimal::new(values[row], scale).into()
            }
            (ColumnData::Decimal(_), _) => self.mismatch("decimal"),
        }
    }

    #[inline]
    pub fn push(&mut self, value: &Value<'_>) {
        match value {
            Value::Null => self.push_null(),
            Value::Str(text) | Value::Json(text) => self.push_str(text),
            Value::Int(number) | Value::Timestamp(EventTime(number)) => self.push_int(*number),
            Value::Float(number) => self.push_float(*number),
            Value::Bool(flag) => self.push_bool(*flag),
            Value::Decimal(number) if self.ty == DataType::Decimal(number.scale) => {
                self.push_units(number.units)
            }
            Value::Decimal(_) => self.mismatch("a decimal of another scale"),
        }
    }

    pub fn push_null(&mut self) {
        self.nulls.resize(self.len(), false);
        self.nulls.push(true);
        match &mut self.data {
            ColumnData::Text { ends, text } => ends.push(text.len()),
            ColumnData::Int(values) => values.push(0),
            ColumnData::Float(values) => values.push(0.0),
            ColumnData::Bool(values) => values.push(false),
            ColumnData::Decimal(values) => values.push(0),
        }
    }

    #[inline]
    pub fn push_str(&mut self, value: &str) {
        let ColumnData::Text { ends, text } = &mut self.data else { self.mismatch("text") };
        text.push_str(value);
        ends.push(text.len());
    }

    /// Pushes the first `length` bytes of `block`. Copying a whole block is quicker than copying a few bytes.
    ///
    /// # Safety
    /// Those bytes must be valid UTF-8.
    #[inline]
    pub unsafe fn push_str_prefix<const N: usize>(&mut self, block: &[u8; N], length: usize) {
        let ColumnData::Text { ends, text } = &mut self.data else { self.mismatch("text") };
        let end = text.len() + length.min(N);
        // SAFETY: all but the bytes that the caller vouches for are cut off again at once.
        let bytes = unsafe { text.as_mut_vec() };
        bytes.extend_from_slice(block);
        bytes.truncate(end);
        ends.push(end);
    }

    /// For int and timestamp columns.
    #[inline]
    pub fn push_int(&mut self, value: i64) {
        let ColumnData::Int(values) = &mut self.data else { self.mismatch("int") };
        values.push(value);
    }

    #[inline]
    pub fn push_float(&mut self, value: f64) {
        let ColumnData::Float(values) = &mut self.data else { self.mismatch("float") };
        values.push(value);
    }

    #[inline]
    pub fn push_bool(&mut self, value: bool) {
        let ColumnData::Bool(values) = &mut self.data else { self.mismatch("bool") };
        values.push(value);
    }

    /// A decimal's units at this column's scale.
    #[inline]
    pub fn push_units(&mut self, value: i128) {
        let ColumnData::Decimal(values) = &mut self.data else { self.mismatch("decimal") };
        values.push(value);
    }

    /// Adds all rows of a column of the same type.
    pub fn append(&mut self, other: &Self) {
        if other.may_have_nulls() {
            self.nulls.resize(self.len(), false);
            self.nulls.extend_from_slice(&other.nulls);
        }
        match (&mut self.data, &other.data) {
            _ if self.ty != other.ty => self.mismatch("a column of another type"),
            (ColumnData::Text { ends, text }, ColumnData::Text { ends: more_ends, text: more }) => {
                ends.extend(more_ends.iter().map(|end| text.len() + end));
                text.push_str(more);
            }
            (ColumnData::Int(values), ColumnData::Int(more)) => values.extend_from_slice(more),
            (ColumnData::Float(values), ColumnData::Float(more)) => values.extend_from_slice(more),
            (ColumnData::Bool(values), ColumnData::Bool(more)) => values.extend_from_slice(more),
            (ColumnData::Decimal(values), ColumnData::Decimal(more)) => values.extend_from_slice(more),
            _ => unreachable!("a column's type decides its kind of data"),
        }
    }

    pub fn truncate(&mut self, rows: usize) {
        self.nulls.truncate(rows);
        match &mut self.data {
            ColumnData::Text { ends, text } => {
                ends.truncate(rows);
                text.truncate(ends.last().copied().unwrap_or(0));
            }
            ColumnData::Int(values) => values.truncate(rows),
            ColumnData::Float(values) => values.truncate(rows),
            ColumnData::Bool(values) => values.truncate(rows),
            ColumnData::Decimal(values) => values.truncate(rows),
        }
    }

    #[cold]
    fn mismatch(&self, used_as: &str) -> ! {
        panic!("a column of type {} was used for {used_as}", self.ty)
    }
}
