//! A typed value of a record, and the JSON that it means.

use std::io::Write;

use num_bigint::BigInt;
use tidemark_core::{Column, DataType, Decimal, EventTime, Value, compact_json};

use crate::json::{Target, is_valid, write_json_bytes};
use crate::number::POWERS;
use crate::time::YEARS;

const DAY_MICROS: i64 = 86_400_000_000;
/// A longer decimal is beyond any field's type, and slow to print.
const MAX_DECIMAL_BYTES: usize = 64;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Scalar<'a> {
    Null,
    Bool(bool),
    Int(i64),
    Unsigned(u64),
    Single(f32),
    Double(f64),
    /// Meant to be UTF-8.
    Text(&'a [u8]),
    /// Text if it is UTF-8, and otherwise hexadecimal.
    Bytes(&'a [u8]),
    /// Text that is meant to be JSON.
    Json(&'a [u8]),
    Uuid(&'a [u8; 16]),
    Decimal(Decimal),
    /// A decimal that is too long for the former: big-endian two's complement, and its scale.
    LongDecimal(&'a [u8], i32),
    /// Microseconds since 1970.
    Instant(i64),
    /// The same, on the clocks of the stream's `timezone`.
    Local(i64),
    /// Days since 1970.
    Date(i64),
    /// Microseconds since midnight.
    Clock(i64),
}

impl<'a> Scalar<'a> {
    /// From big-endian two's complement.
    #[inline]
    pub fn decimal(bytes: &'a [u8], scale: i32) -> Self {
        let Some(scale) = u8::try_from(scale).ok().filter(|_| bytes.len() <= 16) else {
            return Self::LongDecimal(bytes, scale);
        };
        let sign = -i128::from(bytes.first().is_some_and(|first| *first >= 0x80));
        Self::Decimal(Decimal::new(
            bytes.iter().fold(sign, |units, byte| units << 8 | i128::from(*byte)),
            scale,
        ))
    }

    pub fn write_json(self, out: &mut Vec<u8>) {
        let mut print = |text: std::fmt::Arguments<'_>| out.write_fmt(text).expect("a Vec takes every write");
        match self {
            Self::Unsigned(number) => print(format_args!("{number}")),
            // The shortest digits that name it, so that a single's 0.1 stays 0.1. NaN and `inf` are JSON's flaws.
            Self::Single(number) => out.extend_from_slice(ryu::Buffer::new().format(number).as_bytes()),
            Self::Double(number) => out.extend_from_slice(ryu::Buffer::new().format(number).as_bytes()),
            Self::LongDecimal(bytes, _) if bytes.len() > MAX_DECIMAL_BYTES => print(format_args!("1e999")),
            Self::LongDecimal(bytes, scale) => {
                print(format_args!("{}e{}", BigInt::from_signed_bytes_be(bytes), -i64::from(scale)));
            }
            Self::Null => Value::Null.write_json(out),
            Self::Bool(flag) => Value::Bool(flag).write_json(out),
            Self::Int(number) => Value::Int(number).write_json(out),
            Self::Decimal(number) => number.write(out),
            Self::Json(text) if is_valid(text) => compact_json(text, out),
            Self::Bytes(bytes) if str::from_utf8(bytes).is_err() => write_hex(bytes, &[], out),
            Self::Text(text) | Self::Json(text) | Self::Bytes(text) => write_json_bytes(text, out),
            Self::Uuid(bytes) => write_hex(bytes, &[4, 6, 8, 10], out),
            Self::Instant(micros) => Value::Timestamp(EventTime(micros)).write_json(out),
            Self::Local(micros) => write_time(micros, (0, "Z".len()), out),
            Self::Date(days) => write_time(days.saturating_mul(DAY_MICROS), (0, "T00:00:00.000Z".len()), out),
            Self::Clock(micros @ 0..DAY_MICROS) => write_time(micros, ("1970-01-01T".len(), "Z".len()), out),
            Self::Clock(micros) => Value::Int(micros).write_json(out),
        }
    }

    /// Pushes what its JSON would give. `None` leaves it to the general path to say what is wrong.
    #[inline(always)]
    pub fn push(self, target: &mut Target, column: &mut Column) -> Option<()> {
        match (self, target.reader.ty) {
            (Self::Text(text), DataType::String) => column.push_str(str::from_utf8(text).ok()?),
            (Self::Int(number), DataType::Int) => column.push_int(number),
            (Self::Double(number), DataType::Float) if number.is_finite() => column.push_float(number),
            (Self::Bool(flag), DataType::Bool) => column.push_bool(flag),
            (Self::Instant(micros), DataType::Timestamp) if YEARS.contains(&micros) => {
                column.push_int(micros)
            }
            (Self::Null, _) if target.reader.nullable => column.push_null(),
            (Self::Decimal(number), DataType::Decimal(scale))
                if number.scale == scale && Decimal::checked(number.units, scale).is_some() =>
            {
                column.push_units(number.units);
            }
            (Self::Double(number), DataType::Decimal(scale)) => match short_units(number, scale) {
                Some(units) => column.push_units(units.into()),
                None => return self.push_as_json(target, column),
            },
            (Self::Int(count), DataType::Timestamp) => match target.reader.time.quick_whole(count) {
                Some(time) => column.push_int(time.0),
                None => return self.push_as_json(target, column),
            },
            _ => return self.push_as_json(target, column),
        }
        Some(())
    }

    #[inline(never)]
    fn push_as_json(self, target: &mut Target, column: &mut Column) -> Option<()> {
        target.push_written(|json| self.write_json(json), column)
    }
}

/// The units of the decimal that prints as this float. With at most 15 digits, no other decimal has the same float.
#[inline(always)]
pub(crate) fn short_units(number: f64, scale: u8) -> Option<i64> {
    let factor = *POWERS.get(usize::from(scale))? as f64;
    let units = (number * factor + 0.5_f64.copysign(number)) as i64;
    (units.unsigned_abs() < 10_u64.pow(15) && units as f64 / factor == number).then_some(units)
}

fn write_hex(bytes: &[u8], dashes: &[usize], out: &mut Vec<u8>) {
    out.push(b'"');
    for (at, byte) in bytes.iter().enumerate() {
        out.extend(dashes.contains(&at).then_some(b'-'));
        out.extend([byte >> 4, byte & 15].map(|digit| b"0123456789abcdef"[usize::from(digit)]));
    }
    out.push(b'"');
}

/// The time in UTC as a string, with some bytes cut from its start and from its end.
fn write_time(micros: i64, (from_start, from_end): (usize, usize), out: &mut Vec<u8>) {
    out.push(b'"');
    let start = out.len();
    EventTime(micros).write(out);
    out.truncate(out.len() - from_end);
    out.drain(start..start + from_start);
    out.push(b'"');
}
