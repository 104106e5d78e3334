//! Rows in columns, each with its event time and identity.

use std::fmt;

use xxhash_rust::xxh3::{xxh3_64, xxh3_128};

use crate::expr::{EvalError, Exact};
use crate::{Column, DataType, EventTime, Field, Value, write_json_string};

/// A row's identity, which is the same each time the row is computed. Users' tables hold these ids, so the way that
/// they are made must never change.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct RowId(pub u128);

impl RowId {
    /// The id for offset 0 of a topic's partition or of a numbered file. [`at`](Self::at) gives the other offsets.
    pub fn of_source(name: &str, partition: u32) -> Self {
        Self(u128::from(xxh3_64(name.as_bytes()) >> 24 << 24 | u64::from(partition & 0xff_ffff)) << 64)
    }

    /// The record at this offset or line of the same source. Such ids sort in the order of arrival.
    #[inline]
    pub fn at(self, offset: u64) -> Self {
        Self(self.0 >> 64 << 64 | u128::from(offset))
    }

    /// One of the up to 131,072 events or elements of this record. Those of one source sort in the order of
    /// arrival.
    pub fn part(self, number: u32) -> Self {
        let source = xxh3_64(&((self.0 >> 64) as u64).to_le_bytes()) >> 17;
        Self(u128::from(source) << 81 | u128::from(self.0 as u64) << 17 | u128::from(number))
    }

    /// The number that [`part`](Self::part) made this with.
    pub fn part_number(self) -> u32 {
        self.0 as u32 & 0x1_ffff
    }

    /// The row that these bytes name, such as a window and a group.
    pub fn of_bytes(bytes: &[u8]) -> Self {
        Self(xxh3_128(bytes))
    }

    /// A row made from this one and something else: the other side of a join, or the number of a part.
    pub fn with(self, other: u128) -> Self {
        Self::of_bytes([self.0.to_le_bytes(), other.to_le_bytes()].as_flattened())
    }
}

impl fmt::Display for RowId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:032x}", self.0)
    }
}

/// Anything that an expression can be evaluated on.
pub trait Row {
    fn get(&self, column: usize) -> Value<'_>;

    /// A short cut to a string that is not null. With `None`, the caller asks [`get`](Self::get).
    #[inline]
    fn string_at(&self, _column: usize) -> Option<&str> {
        None
    }

    /// A float column as the fraction that it was rounded from, where the row knows that, as for a mean.
    fn exact(&self, column: usize) -> Result<Exact<'_>, EvalError> {
        Ok(Exact::Value(self.get(column)))
    }
}

impl Row for [Value<'_>] {
    #[inline]
    fn get(&self, column: usize) -> Value<'_> {
        self[column].borrowed()
    }
}

/// Appends one object with a member for each field.
pub fn write_json_object(fields: &[Field], row: &(impl Row + ?Sized), out: &mut Vec<u8>) {
    out.push(b'{');
    for (column, field) in fields.iter().enumerate() {
        if column > 0 {
            out.push(b',');
        }
        write_json_string(&field.name, out);
        out.push(b':');
        row.get(column).write_json(out);
    }
    out.push(b'}');
}

#[derive(Clone, Copy)]
pub struct BatchRow<'a> {
    columns: &'a [Column],
    row: usize,
}

impl<'a> BatchRow<'a> {
    pub fn values(self) -> impl Iterator<Item = Value<'a>> {
        self.columns.iter().map(move |column| column.get(self.row))
    }
}

impl Row for BatchRow<'_> {
    #[inline]
    fn get(&self, column: usize) -> Value<'_> {
        self.columns[column].get(self.row)
    }

    #[inline]
    fn string_at(&self, column: usize) -> Option<&str> {
        let column = &self.columns[column];
        (column.ty() == DataType::String && !column.is_null(self.row)).then(|| column.str(self.row))
    }
}

/// Every column, `times` and `ids` have one entry for each row.
#[derive(Clone, Debug, PartialEq)]
pub struct Batch {
    pub columns: Vec<Column>,
    pub times: Vec<EventTime>,
    pub ids: Vec<RowId>,
}

impl Batch {
    pub fn new(fields: &[Field]) -> Self {
        let columns = fields.iter().map(|field| Column::new(field.ty)).collect();
        Self { columns, times: Vec::new(), ids: Vec::new() }
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.times.len()
    }

    pub fn is_empty(&self) -> bool {
        self.times.is_empty()
    }

    /// Roughly the memory that the rows take.
    pub fn bytes(&self) -> usize {
        self.len() * 24 + self.columns.iter().map(Column::bytes).sum::<usize>()
    }

    #[inline]
    pub fn row(&self, row: usize) -> BatchRow<'_> {
        BatchRow { columns: &self.columns, row }
    }

    /// Appends a row from the first values of `row`, one for each column.
    pub fn push(&mut self, time: EventTime, id: RowId, row: &(impl Row + ?Sized)) {
        for (index, column) in self.columns.iter_mut().enumerate() {
            column.push(&row.get(index));
        }
        self.times.push(time);
        self.ids.push(id);
    }

    /// Adds all rows of a batch with the same columns, a column at a time.
    pub fn append(&mut self, other: &Self) {
        self.columns.iter_mut().zip(&other.columns).for_each(|(column, more)| column.append(more));
        self.times.extend_from_slice(&other.times);
        self.ids.extend_from_slice(&other.ids);
    }

    pub fn truncate(&mut self, rows: usize) {
        self.columns.iter_mut().for_each(|column| column.truncate(rows));
        self.times.truncate(rows);
        self.ids.truncate(rows);
    }

    pub fn clear(&mut self) {
        self.truncate(0);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{DataType, Decimal};

    #[test]
    fn appending_a_batch_is_pushing_each_of_its_rows() {
        let types = [DataType::String, DataType::Int, DataType::Float, DataType::Bool, DataType::Decimal(2)];
        let fields = types.map(|ty| Field::optional("", ty));
        // The bits of `nulls` say which rows are null.
        let batch = |nulls: i64, rows: std::ops::Range<i64>| {
            let mut batch = Batch::new(&fields);
            for n in rows {
                let text = "é".repeat(n as usize);
                let row: [Value<'_>; 5] = [
                    text.into(),
                    n.into(),
                    (n as f64).into(),
                    (n > 2).into(),
                    Decimal::new(n.into(), 2).into(),
                ];
                let row = row.map(|value| if nulls >> n & 1 == 1 { Value::Null } else { value });
                batch.push(EventTime(n), RowId(n as u128), &row[..]);
            }
            batch
        };
        for nulls in 0..32 {
            for cut in 0..=5 {
                let mut joined = batch(nulls, 0..cut);
                joined.append(&batch(nulls, cut..5));
                assert_eq!(joined, batch(nulls, 0..5), "nulls {nulls:b}, cut at {cut}");
            }
        }
    }
}
