//! The binary spelling of internal records and saved state. Users' Kafka topics hold it, so it never changes.

use std::borrow::Cow;

use crate::{Column, ColumnData, DataType, Decimal, EventTime, Fault, RowId, Value};

const NULL: u8 = 0;
const STR: u8 = 1;
const INT: u8 = 2;
const FLOAT: u8 = 3;
const FALSE: u8 = 4;
const TRUE: u8 = 5;
const DECIMAL: u8 = 6;
const TIMESTAMP: u8 = 7;
const JSON: u8 = 8;

/// A text up to this long is copied as one block.
const SHORT_TEXT: u8 = 48;

/// Appends values to a buffer. [`Reader`] reads them back: `u64` reads what `put_u64` wrote, and so on.
pub trait Put {
    fn put_u8(&mut self, byte: u8);

    fn put_raw(&mut self, bytes: &[u8]);

    #[inline]
    fn put_u64(&mut self, mut number: u64) {
        while number >= 0x80 {
            self.put_u8(number as u8 | 0x80);
            number >>= 7;
        }
        self.put_u8(number as u8);
    }

    #[inline]
    fn put_usize(&mut self, number: usize) {
        self.put_u64(number as u64);
    }

    #[inline]
    fn put_i64(&mut self, number: i64) {
        self.put_u64((number << 1 ^ number >> 63) as u64);
    }

    #[inline]
    fn put_i128(&mut self, number: i128) {
        let folded = (number << 1 ^ number >> 127) as u128;
        self.put_u64(folded as u64);
        self.put_u64((folded >> 64) as u64);
    }

    #[inline]
    fn put_f64(&mut self, number: f64) {
        self.put_raw(&number.to_le_bytes());
    }

    #[inline]
    fn put_bool(&mut self, flag: bool) {
        self.put_u8(flag.into());
    }

    #[inline]
    fn put_time(&mut self, time: EventTime) {
        self.put_raw(&time.0.to_le_bytes());
    }

    #[inline]
    fn put_id(&mut self, id: RowId) {
        self.put_raw(&id.0.to_le_bytes());
    }

    #[inline]
    fn put_bytes(&mut self, bytes: &[u8]) {
        self.put_usize(bytes.len());
        self.put_raw(bytes);
    }

    #[inline]
    fn put_str(&mut self, text: &str) {
        self.put_bytes(text.as_bytes());
    }

    /// Equal values of one type give equal bytes, so a run of values serves as a key.
    #[inline]
    fn put_value(&mut self, value: &Value<'_>) {
        match value {
            Value::Null => self.put_u8(NULL),
            Value::Str(text) | Value::Json(text) => {
                self.put_u8(if matches!(value, Value::Str(_)) { STR } else { JSON });
                self.put_str(text);
            }
            Value::Int(number) => {
                self.put_u8(INT);
                self.put_i64(*number);
            }
            Value::Float(number) => {
                self.put_u8(FLOAT);
                // Adding zero turns -0.0 into 0.0.
                self.put_f64(number + 0.0);
            }
            Value::Bool(flag) => self.put_u8(if *flag { TRUE } else { FALSE }),
            Value::Decimal(number) => {
                self.put_raw(&[DECIMAL, number.scale]);
                self.put_i128(number.units);
            }
            Value::Timestamp(time) => {
                self.put_u8(TIMESTAMP);
                self.put_time(*time);
            }
        }
    }

    /// As [`put_value`](Self::put_value) of a column's row, and quicker for the commonest types.
    #[inline(always)]
    fn put_cell(&mut self, column: &Column, row: usize) {
        match (column.data(), column.ty()) {
            _ if column.is_null(row) => self.put_u8(NULL),
            (ColumnData::Text { ends, text }, DataType::String) => {
                self.put_u8(STR);
                self.put_bytes(&text.as_bytes()[if row == 0 { 0 } else { ends[row - 1] }..ends[row]]);
            }
            (ColumnData::Int(times), DataType::Timestamp) => {
                self.put_u8(TIMESTAMP);
                self.put_time(EventTime(times[row]));
            }
            (ColumnData::Decimal(units), DataType::Decimal(scale)) => {
                self.put_raw(&[DECIMAL, scale]);
                self.put_i128(units[row]);
            }
            _ => self.put_value(&column.get(row)),
        }
    }
}

impl Put for Vec<u8> {
    #[inline]
    fn put_u8(&mut self, byte: u8) {
        self.push(byte);
    }

    #[inline]
    fn put_raw(&mut self, bytes: &[u8]) {
        self.extend_from_slice(bytes);
    }
}

/// Reads bytes that may be damaged, and never panics on them.
#[derive(Clone, Copy, Debug)]
pub struct Reader<'a>(&'a [u8]);

impl<'a> Reader<'a> {
    pub fn new(bytes: &'a [u8]) -> Self {
        Self(bytes)
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// What has not been read yet.
    #[inline]
    pub fn rest(&self) -> &'a [u8] {
        self.0
    }

    #[inline]
    pub fn raw(&mut self, length: usize) -> Result<&'a [u8], Fault> {
        self.0.split_off(..length).ok_or(Fault::Damaged("a record ends early"))
    }

    #[inline]
    pub fn array<const N: usize>(&mut self) -> Result<[u8; N], Fault> {
        let mut array = [0; N];
        array.copy_from_slice(self.raw(N)?);
        Ok(array)
    }

    #[inline]
    pub fn u8(&mut self) -> Result<u8, Fault> {
        Ok(self.raw(1)?[0])
    }

    #[inline]
    pub fn u64(&mut self) -> Result<u64, Fault> {
        let mut number = 0;
        for shift in (0..64).step_by(7) {
            let byte = self.u8()?;
            number |= u64::from(byte & 0x7f) << shift;
            if byte < 0x80 {
                return Ok(number);
            }
        }
        Err(Fault::Damaged("a number is too long"))
    }

    /// Reads `count` numbers if each has one byte, which is then the number.
    pub fn small_numbers(&mut self, count: usize) -> Option<&'a [u8]> {
        self.0.get(..count)?.is_ascii().then(|| self.0.split_off(..count))?
    }

    #[inline]
    pub fn usize(&mut self) -> Result<usize, Fault> {
        usize::try_from(self.u64()?).map_err(|_| Fault::Damaged("a size is too great"))
    }

    /// Reads the number of items that follow, each of a byte or more. It fails if fewer bytes are left, so the caller
    /// may safely allocate for that many.
    pub fn count(&mut self) -> Result<usize, Fault> {
        let count = self.usize()?;
        if count > self.0.len() { Err(Fault::Damaged("a list ends early")) } else { Ok(count) }
    }

    #[inline]
    pub fn i64(&mut self) -> Result<i64, Fault> {
        let folded = self.u64()?;
        Ok((folded >> 1) as i64 ^ -((folded & 1) as i64))
    }

    #[inline]
    pub fn i128(&mut self) -> Result<i128, Fault> {
        let folded = u128::from(self.u64()?) | u128::from(self.u64()?) << 64;
        Ok((folded >> 1) as i128 ^ -((folded & 1) as i128))
    }

    #[inline]
    pub fn f64(&mut self) -> Result<f64, Fault> {
        self.array().map(f64::from_le_bytes)
    }

    #[inline]
    pub fn bool(&mut self) -> Result<bool, Fault> {
        Ok(self.u8()? != 0)
    }

    #[inline]
    pub fn time(&mut self) -> Result<EventTime, Fault> {
        self.array().map(|bytes| EventTime(i64::from_le_bytes(bytes)))
    }

    #[inline]
    pub fn id(&mut self) -> Result<RowId, Fault> {
        self.array().map(|bytes| RowId(u128::from_le_bytes(bytes)))
    }

    #[inline]
    pub fn bytes(&mut self) -> Result<&'a [u8], Fault> {
        let length = self.usize()?;
        self.raw(length)
    }

    #[inline]
    pub fn str(&mut self) -> Result<&'a str, Fault> {
        let bytes = self.bytes()?;
        // Most texts are a few ASCII letters, and this check of them is inlined.
        if bytes.is_ascii() {
            // SAFETY: ASCII is UTF-8.
            return Ok(unsafe { std::str::from_utf8_unchecked(bytes) });
        }
        std::str::from_utf8(bytes).map_err(|_| Fault::Damaged("text is not UTF-8"))
    }

    #[inline]
    pub fn value(&mut self) -> Result<Value<'a>, Fault> {
        Ok(match self.u8()? {
            NULL => Value::Null,
            STR => Value::Str(Cow::Borrowed(self.str()?)),
            INT => Value::Int(self.i64()?),
            FLOAT => Value::Float(self.f64()?),
            FALSE => Value::Bool(false),
            TRUE => Value::Bool(true),
            DECIMAL => {
                let scale = self.u8()?;
                Value::Decimal(Decimal::new(self.i128()?, scale))
            }
            TIMESTAMP => Value::Timestamp(self.time()?),
            JSON => Value::Json(Cow::Borrowed(self.str()?)),
            _ => return Err(Fault::Damaged("a value has an unknown type")),
        })
    }

    /// Reads one value onto the end of a column, which must be of its type.
    #[inline]
    pub fn value_into(&mut self, column: &mut Column) -> Result<(), Fault> {
        if let ([STR, length @ ..=SHORT_TEXT, rest @ ..], DataType::String) = (self.0, column.ty())
            && let Some(block) = rest.first_chunk::<{ SHORT_TEXT as usize }>()
            && let (text, rest) = rest.split_at(usize::from(*length))
            && text.is_ascii()
        {
            // SAFETY: ASCII is UTF-8.
            unsafe { column.push_str_prefix(block, text.len()) };
            self.0 = rest;
            return Ok(());
        }
        let value = self.value()?;
        if value.ty().is_some_and(|ty| ty != column.ty()) {
            return Err(Fault::Damaged("a value is not of its column's type"));
        }
        column.push(&value);
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn samples() -> Vec<Value<'static>> {
        vec![
            Value::Null,
            "né".into(),
            i64::MIN.into(),
            1.5.into(),
            true.into(),
            Decimal::new(-Decimal::MAX_UNITS, 6).into(),
            EventTime(7).into(),
            Value::Json("[1]".into()),
        ]
    }

    #[test]
    fn a_cell_is_spelled_as_its_value_and_comes_back_whatever_follows_it() {
        let texts = (0..60).flat_map(|length| ["a", "é"].map(|letter| Value::from(letter.repeat(length))));
        for (value, padding) in samples().into_iter().chain(texts).flat_map(|it| [(it.clone(), 0), (it, 64)])
        {
            let mut column = Column::new(value.ty().unwrap_or(DataType::String));
            column.push_null();
            column.push(&value);
            let (mut cell, mut spelled) = (Vec::new(), Vec::new());
            cell.put_cell(&column, 1);
            spelled.put_value(&value);
            assert_eq!(cell, spelled);
            cell.resize(cell.len() + padding, 0xff);
            let mut reader = Reader::new(&cell);
            reader.value_into(&mut column).unwrap();
            assert_eq!((column.get(2), reader.rest().len()), (value, padding));
        }
        let not_text = [[STR, 1, 0xff].as_slice(), &[0; 64]].concat();
        assert!(Reader::new(&not_text).value_into(&mut Column::new(DataType::String)).is_err());
    }

    #[test]
    fn values_come_back_and_every_cut_is_noticed() {
        for value in samples() {
            let mut bytes = Vec::new();
            bytes.put_value(&value);
            assert_eq!(Reader::new(&bytes).value(), Ok(value));
            assert!((0..bytes.len()).all(|cut| Reader::new(&bytes[..cut]).value().is_err()));
        }
    }
}
