//! Many rows in one record, column by column. Users' topics hold this spelling, so it never changes.
//!
//! The number of rows, their times, their ids, and then each column's name, type, nulls and values.

use std::ops::Range;

use tidemark_core::codec::{Put, Reader};
use tidemark_core::{Batch, Column, ColumnData, DataType, Decimal, EventTime, Fault, Field, RowId, Schema};

use crate::time::YEARS;

/// A type is spelled as its place here. A decimal's scale is added to its place.
const TYPES: [DataType; 7] = [
    DataType::String,
    DataType::Int,
    DataType::Float,
    DataType::Bool,
    DataType::Timestamp,
    DataType::Json,
    DataType::Decimal(0),
];
const DECIMAL: usize = TYPES.len() - 1;

/// Rows that name their own columns, so they outlast an edit of the job that wrote them.
#[derive(Debug, PartialEq)]
pub struct Pack {
    pub schema: Schema,
    pub batch: Batch,
}

impl Pack {
    pub fn write(fields: &[Field], batch: &Batch, rows: Range<usize>, out: &mut Vec<u8>) {
        out.put_usize(rows.len());
        put_deltas(batch.times[rows.clone()].iter().map(|time| time.0), out);
        // Ids that come from one partition share their high half, and the low half is the offset.
        for shift in [64, 0] {
            put_deltas(batch.ids[rows.clone()].iter().map(|id| (id.0 >> shift) as i64), out);
        }
        for (field, column) in fields.iter().zip(&batch.columns) {
            out.put_str(&field.name);
            out.put_usize(match field.ty {
                DataType::Decimal(scale) => DECIMAL + usize::from(scale),
                other => TYPES.iter().take_while(|ty| **ty != other).count(),
            });
            put_column(column, rows.clone(), out);
        }
    }

    pub fn read(mut from: Reader<'_>) -> Result<Self, Fault> {
        let rows = from.count()?;
        let times = read_deltas(&mut from, rows)?.into_iter().map(EventTime).collect();
        let (highs, lows) = (read_deltas(&mut from, rows)?, read_deltas(&mut from, rows)?);
        let id = |(high, low)| RowId(u128::from(high as u64) << 64 | u128::from(low as u64));
        let ids = highs.into_iter().zip(lows).map(id).collect();
        let (mut fields, mut columns) = (Vec::new(), Vec::new());
        while !from.is_empty() {
            let (name, code) = (from.str()?, from.usize()?);
            let ty = match code.checked_sub(DECIMAL) {
                None => TYPES[code],
                Some(scale) if scale <= Decimal::MAX_SCALE.into() => DataType::Decimal(scale as u8),
                Some(_) => return Err(Fault::Damaged("a column has an unknown type")),
            };
            let column = column(&mut from, ty, rows)?;
            fields.push(Field { name: name.to_owned(), ty, nullable: column.may_have_nulls() });
            columns.push(column);
        }
        Ok(Self { schema: Schema(fields), batch: Batch { columns, times, ids } })
    }

    /// The column of a field, if it is surely what reading the rows as JSON would give.
    pub fn column(&self, field: &Field) -> Option<&Column> {
        let column = &self.batch.columns[self.schema.index_of(&field.name)?];
        let is_plain = match (column.data(), field.ty) {
            (ColumnData::Float(values), _) => values.iter().all(|value| value.is_finite()),
            (ColumnData::Int(times), DataType::Timestamp) => times.iter().all(|time| YEARS.contains(time)),
            (_, ty) => ty != DataType::Json,
        };
        (is_plain && column.ty() == field.ty && (field.nullable || !column.may_have_nulls()))
            .then_some(column)
    }
}

/// Each number as its distance from the one before, which is short for times and offsets.
fn put_deltas(numbers: impl Iterator<Item = i64>, out: &mut Vec<u8>) {
    let mut last = 0;
    numbers.for_each(|number| out.put_i64(number.wrapping_sub(std::mem::replace(&mut last, number))));
}

fn read_deltas(from: &mut Reader<'_>, count: usize) -> Result<Vec<i64>, Fault> {
    let (mut numbers, mut last) = (Vec::with_capacity(count), 0_i64);
    for _ in 0..count {
        last = last.wrapping_add(from.i64()?);
        numbers.push(last);
    }
    Ok(numbers)
}

/// A null row has its zero or empty text among the values too.
fn put_column(column: &Column, rows: Range<usize>, out: &mut Vec<u8>) {
    let has_nulls = column.may_have_nulls() && rows.clone().any(|row| column.is_null(row));
    out.put_bool(has_nulls);
    if has_nulls {
        rows.clone().for_each(|row| out.put_bool(column.is_null(row)));
    }
    match column.data() {
        ColumnData::Text { ends, text } => {
            let start = |row: usize| row.checked_sub(1).map_or(0, |before| ends[before]);
            out.put_str(&text[start(rows.start)..start(rows.end)]);
            rows.for_each(|row| out.put_usize(ends[row] - start(row)));
        }
        ColumnData::Int(values) => put_deltas(values[rows].iter().copied(), out),
        ColumnData::Float(values) => values[rows].iter().for_each(|value| out.put_f64(*value)),
        ColumnData::Bool(values) => values[rows].iter().for_each(|value| out.put_bool(*value)),
        ColumnData::Decimal(values) => values[rows].iter().for_each(|value| out.put_i128(*value)),
    }
}

fn column(from: &mut Reader<'_>, ty: DataType, rows: usize) -> Result<Column, Fault> {
    let nulls = if from.bool()? { from.raw(rows)? } else { &[] };
    let data = match ty {
        DataType::String | DataType::Json => {
            let (text, mut end) = (from.str()?, 0_usize);
            let mut end_after = |length: usize| {
                end = end.saturating_add(length);
                end
            };
            let ends = match from.small_numbers(rows) {
                Some(lengths) => lengths.iter().map(|length| end_after(usize::from(*length))).collect(),
                None => values(rows, || from.usize().map(&mut end_after))?,
            };
            ColumnData::Text { ends, text: text.to_owned() }
        }
        DataType::Int | DataType::Timestamp => ColumnData::Int(read_deltas(from, rows)?),
        DataType::Float => ColumnData::Float(values(rows, || from.f64())?),
        DataType::Bool => ColumnData::Bool(values(rows, || from.bool())?),
        DataType::Decimal(_) => ColumnData::Decimal(values(rows, || from.i128())?),
    };
    Column::from_parts(ty, data, nulls.iter().map(|null| *null != 0).collect())
        .ok_or(Fault::Damaged("a column's values do not fit together"))
}

#[inline]
fn values<T>(count: usize, mut next: impl FnMut() -> Result<T, Fault>) -> Result<Vec<T>, Fault> {
    let mut values = Vec::with_capacity(count);
    for _ in 0..count {
        values.push(next()?);
    }
    Ok(values)
}
