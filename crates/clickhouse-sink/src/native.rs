//! A batch as one block of ClickHouse's Native format, which is columns end to end, as a batch is.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use tidemark_clickhouse::{Table, column_type};
use tidemark_core::{Batch, Column, ColumnData, DataType, Decimal, EventTime, Field};

/// The years 1900 to 2299, in microseconds. A `DateTime64` outside them is shown as another time.
const TIMES: Range<i64> = -2_208_988_800_000_000..10_413_792_000_000_000;

/// The rows that the table can never hold, in order, each with its first reason.
pub fn unfit_rows(table: &Table, batch: &Batch) -> BTreeMap<usize, String> {
    let mut unfit = BTreeMap::new();
    for (field, column) in table.stream.schema.iter().zip(&batch.columns) {
        let mut check = |is_unfit: &dyn Fn(usize) -> bool, why: &str| {
            for row in (0..column.len()).filter(|&row| is_unfit(row)) {
                unfit.entry(row).or_insert_with(|| format!("`{}` is {}, {why}", field.name, column.get(row)));
            }
        };
        if !field.nullable && column.may_have_nulls() {
            check(&|row| column.is_null(row), "which its column in ClickHouse does not allow");
        }
        match (column.data(), field.ty) {
            (ColumnData::Int(times), DataType::Timestamp) => {
                check(&|row| !TIMES.contains(&times[row]), OUT_OF_RANGE);
            }
            (ColumnData::Decimal(units), _) => {
                check(&|row| Decimal::checked(units[row], 0).is_none(), "and ClickHouse holds 38 digits");
            }
            _ => {}
        }
    }
    if table.stream.time.is_none() {
        for (row, time) in batch.times.iter().enumerate().filter(|(_, time)| !TIMES.contains(&time.0)) {
            unfit.entry(row).or_insert_with(|| format!("the event time is {time}, {OUT_OF_RANGE}"));
        }
    }
    unfit
}

const OUT_OF_RANGE: &str = "and ClickHouse holds only the years 1900 to 2299";

/// Encodes a block with the columns of [`crate::definition::columns`]. The server adds `LowCardinality` and
/// converts nothing else, so `nullable` has to name the table's `Nullable` columns.
///
/// A large block comes in parts of about a column, so that it is never in memory whole.
pub fn encode<'a>(
    table: &'a Table,
    nullable: &'a BTreeSet<String>,
    batch: &'a Batch,
    stored_at: EventTime,
) -> impl Iterator<Item = Vec<u8>> + 'a {
    let (fields, needs_time) = (&table.stream.schema, table.stream.time.is_none());
    let mut columns = Some(fields.iter().zip(&batch.columns));
    let mut block = Block(Vec::new());
    block.count(fields.len() + 2 + usize::from(needs_time));
    block.count(batch.len());
    std::iter::from_fn(move || {
        for (field, column) in columns.as_mut()? {
            block.0.reserve(column.bytes() + column.len());
            block.column(field, nullable.contains(&field.name), column);
            if block.0.len() >= PART_BYTES {
                return Some(std::mem::take(&mut block.0));
            }
        }
        columns = None;
        block.own_columns(batch, needs_time, stored_at);
        Some(std::mem::take(&mut block.0))
    })
}

const PART_BYTES: usize = 256 << 10;

struct Block(Vec<u8>);

impl Block {
    fn count(&mut self, mut count: usize) {
        while count >= 0x80 {
            self.0.push(count as u8 | 0x80);
            count >>= 7;
        }
        self.0.push(count as u8);
    }

    fn text(&mut self, text: &str) {
        self.count(text.len());
        self.0.extend_from_slice(text.as_bytes());
    }

    fn heading(&mut self, name: &str, ty: &str) {
        self.text(name);
        self.text(ty);
    }

    fn values<T, const N: usize>(&mut self, values: &[T], bytes: impl Fn(&T) -> [u8; N]) {
        values.iter().for_each(|value| self.0.extend_from_slice(&bytes(value)));
    }

    /// Those that the store adds to the stream's.
    fn own_columns(&mut self, batch: &Batch, needs_time: bool, stored_at: EventTime) {
        let time_type = column_type(DataType::Timestamp);
        self.0.reserve(batch.len() * 32 + 256);
        if needs_time {
            self.heading(Table::TIME, &time_type);
            self.values(&batch.times, |time| time.0.to_le_bytes());
        }
        self.heading(Table::ID, "UInt128");
        self.values(&batch.ids, |id| id.0.to_le_bytes());
        // The time of storing is sent, and not left to a default, so that no two blocks are equal. A replicated table
        // would drop the second as a duplicate, even after a reset has deleted the first.
        self.heading(Table::STORED_AT, &time_type);
        self.values(&batch.ids, |_| stored_at.0.to_le_bytes());
    }

    fn column(&mut self, field: &Field, nullable: bool, column: &Column) {
        let ty = column_type(field.ty);
        if nullable {
            self.heading(&field.name, &format!("Nullable({ty})"));
            self.0.extend((0..column.len()).map(|row| u8::from(column.is_null(row))));
        } else {
            self.heading(&field.name, &ty);
        }
        match column.data() {
            ColumnData::Text { .. } => (0..column.len()).for_each(|row| self.text(column.str(row))),
            ColumnData::Int(values) => self.values(values, |value| value.to_le_bytes()),
            ColumnData::Float(values) => self.values(values, |value| value.to_le_bytes()),
            ColumnData::Bool(values) => self.values(values, |&value| [u8::from(value)]),
            ColumnData::Decimal(values) => self.values(values, |value| value.to_le_bytes()),
        }
    }
}

#[cfg(test)]
mod tests {
    use tidemark_core::{RowId, Value};
    use tidemark_pipeline::Pipeline;

    use super::*;

    #[test]
    fn a_row_that_clickhouse_would_change_is_unfit() {
        let file =
            "name = 'p'\nstream.s.fields = { at = 'timestamp', sum = 'decimal(0)' }\nstore.t.from = 's'";
        let table = Table::all(&Pipeline::parse(file, "p.toml".as_ref(), &|_| None).unwrap()).next().unwrap();
        let mut batch = Batch::new(&table.stream.schema);
        for (time, at, units) in [
            (0, Some(TIMES.start), Decimal::MAX_UNITS),
            (0, Some(TIMES.start - 1), 0),
            (0, None, 0),
            (TIMES.end - 1, Some(0), 0),
            (TIMES.end, Some(0), 0),
            (0, Some(0), Decimal::MAX_UNITS + 1),
        ] {
            let row: [Value<'_>; 2] = [at.map(EventTime).into(), Decimal::new(units, 0).into()];
            batch.push(EventTime(time), RowId(0), &row[..]);
        }
        let unfit = unfit_rows(&table, &batch);
        assert_eq!(unfit.keys().copied().collect::<Vec<_>>(), [1, 2, 4, 5]);
        assert_eq!(unfit[&1], format!("`at` is 1899-12-31T23:59:59.999999Z, {OUT_OF_RANGE}"));
        assert_eq!(unfit[&4], format!("the event time is 2300-01-01T00:00:00.000Z, {OUT_OF_RANGE}"));
    }
}
