//! Arrow's values as JSON.

use std::io::Write;

use arrow_array::Array;
use arrow_array::cast::AsArray;
use arrow_array::types::*;
use arrow_schema::{DataType, TimeUnit};
use jiff::SignedDuration;
use jiff::civil::DateTime;
use jiff::tz::TimeZone;
use tidemark_core::{EventTime, write_json_string};

static UTC: TimeZone = TimeZone::UTC;

/// A column, and the type that the file gives it. The two differ for ORC's times, which are read as decimals.
pub(super) type Typed<'a> = (&'a dyn Array, &'a DataType);

pub(super) struct Writer<'a> {
    pub out: &'a mut Vec<u8>,
    /// For dates, which are read as midnight.
    pub date_zone: &'a TimeZone,
    /// For times that the file gives no zone.
    pub time_zone: &'a TimeZone,
}

impl Writer<'_> {
    pub fn object<'a>(&mut self, members: impl Iterator<Item = (impl AsRef<str>, Typed<'a>, usize)>) {
        self.joined(*b"{}", members, |writer, (key, column, row)| {
            write_json_string(key.as_ref(), writer.out);
            writer.out.push(b':');
            writer.value(column, row);
        });
    }

    fn joined<T>(
        &mut self,
        [open, close]: [u8; 2],
        items: impl Iterator<Item = T>,
        write: impl Fn(&mut Self, T),
    ) {
        self.out.push(open);
        for (at, item) in items.enumerate() {
            self.out.extend((at > 0).then_some(b','));
            write(self, item);
        }
        self.out.push(close);
    }

    fn value(&mut self, (array, ty): Typed<'_>, row: usize) {
        macro_rules! at {
            ($type:ty) => {
                array.as_primitive::<$type>().value(row)
            };
        }
        match ty {
            _ if array.is_null(row) => self.plain("null"),
            DataType::Null => self.plain("null"),
            DataType::Boolean => self.plain(array.as_boolean().value(row)),
            DataType::Int8 => self.plain(at!(Int8Type)),
            DataType::Int16 => self.plain(at!(Int16Type)),
            DataType::Int32 => self.plain(at!(Int32Type)),
            DataType::Int64 => self.plain(at!(Int64Type)),
            DataType::UInt8 => self.plain(at!(UInt8Type)),
            DataType::UInt16 => self.plain(at!(UInt16Type)),
            DataType::UInt32 => self.plain(at!(UInt32Type)),
            DataType::UInt64 => self.plain(at!(UInt64Type)),
            DataType::Float16 => self.float(at!(Float16Type).to_f32()),
            DataType::Float32 => self.float(at!(Float32Type)),
            DataType::Float64 => self.float(at!(Float64Type)),
            DataType::Decimal128(..) => {
                self.plain(array.as_primitive::<Decimal128Type>().value_as_string(row))
            }
            DataType::Decimal256(..) => {
                self.plain(array.as_primitive::<Decimal256Type>().value_as_string(row))
            }
            DataType::Utf8 => write_json_string(array.as_string::<i32>().value(row), self.out),
            DataType::Binary => self.binary(array.as_binary::<i32>().value(row)),
            DataType::FixedSizeBinary(_) => self.binary(array.as_fixed_size_binary().value(row)),
            DataType::Date32 => self.time(i128::from(at!(Date32Type)) * 86_400_000_000, self.date_zone),
            DataType::Timestamp(unit, zone) => {
                let micros = match unit {
                    _ if array.data_type() != ty => at!(Decimal128Type).div_euclid(1000),
                    TimeUnit::Second => i128::from(at!(TimestampSecondType)) * 1_000_000,
                    TimeUnit::Millisecond => i128::from(at!(TimestampMillisecondType)) * 1000,
                    TimeUnit::Microsecond => at!(TimestampMicrosecondType).into(),
                    TimeUnit::Nanosecond => at!(TimestampNanosecondType).div_euclid(1000).into(),
                };
                self.time(micros, if zone.is_none() { self.time_zone } else { &UTC });
            }
            DataType::List(field) => {
                let items = array.as_list::<i32>().value(row);
                self.joined(*b"[]", 0..items.len(), |writer, item| {
                    writer.value((&items, field.data_type()), item)
                });
            }
            DataType::Struct(fields) => {
                let members = fields.iter().zip(array.as_struct().columns());
                self.object(
                    members.map(|(field, column)| (field.name(), (column.as_ref(), field.data_type()), row)),
                );
            }
            DataType::Map(entry, _) => {
                let DataType::Struct(sides) = entry.data_type() else {
                    unreachable!("a map's entries are structs")
                };
                let entries = array.as_map().value(row);
                let side = |at: usize| (entries.column(at).as_ref(), sides[at].data_type());
                let key = |entry| {
                    let mut key = Vec::new();
                    Writer { out: &mut key, date_zone: self.date_zone, time_zone: self.time_zone }
                        .value(side(0), entry);
                    serde_json::from_slice(&key)
                        .unwrap_or_else(|_| String::from_utf8_lossy(&key).into_owned())
                };
                let keys: Vec<String> = (0..entries.len()).map(key).collect();
                self.object(keys.iter().enumerate().map(|(entry, key)| (key, side(1), entry)));
            }
            // No scalar field takes an object, so a job that wants this column says why it cannot have it.
            other => self.plain(serde_json::json!({ "unsupported_type": other.to_string() })),
        }
    }

    fn plain(&mut self, value: impl std::fmt::Display) {
        write!(self.out, "{value}").expect("a Vec takes every write");
    }

    /// The shortest digits that name it, so that a single's 0.1 stays 0.1.
    fn float(&mut self, number: impl Into<f64> + Copy + std::fmt::Debug) {
        let quote = if number.into().is_finite() { "" } else { "\"" };
        self.plain(format_args!("{quote}{number:?}{quote}"));
    }

    /// Old writers store text as bytes. Other bytes become hexadecimal.
    fn binary(&mut self, bytes: &[u8]) {
        match str::from_utf8(bytes) {
            Ok(text) => write_json_string(text, self.out),
            Err(_) => write_json_string(
                &bytes.iter().map(|byte| format!("{byte:02x}")).collect::<String>(),
                self.out,
            ),
        }
    }

    /// `micros` count from the start of 1970 on the clocks of `zone`.
    fn time(&mut self, micros: i128, zone: &TimeZone) {
        const EPOCH: DateTime = DateTime::constant(1970, 1, 1, 0, 0, 0, 0);
        let clock = i64::try_from(micros)
            .ok()
            .and_then(|micros| EPOCH.checked_add(SignedDuration::from_micros(micros)).ok());
        // The last two cases are times out of range. A `timestamp` field refuses them, and a `string` field gets the text.
        match (clock.and_then(|clock| crate::time::local_micros(clock, zone).ok()), clock) {
            (Some(micros), _) => tidemark_core::Value::Timestamp(EventTime(micros)).write_json(self.out),
            (None, Some(clock)) => {
                self.plain(format_args!("\"{clock}{}\"", if *zone == UTC { "Z" } else { "" }))
            }
            (None, None) => self.plain(format_args!("\"{micros} microseconds from 1970\"")),
        }
    }
}
