//! The columns that the read step works on: the input's own, or computed from them a block at a time.

use std::ops::Range;

use tidemark_core::expr::{EvalError, Expr};
use tidemark_core::{BatchRow, Column, ColumnData, DataType, EventTime, Output, Rows, Value};

use crate::accumulate::SKIP;

/// Consecutive rows, and what has become of each.
pub struct Block<'a> {
    pub rows: &'a Rows<'a>,
    pub range: Range<usize>,
    /// [`SKIP`] for a row that was filtered or rejected.
    pub slots: &'a mut [u32],
    pub out: &'a mut Output,
}

impl Block<'_> {
    /// Makes a row a dead letter, unless it is already filtered or rejected. `index` counts from the block's
    /// start.
    pub fn reject(&mut self, index: usize, reason: impl FnOnce() -> String) {
        if std::mem::replace(&mut self.slots[index], SKIP) != SKIP {
            self.out.reject(self.rows.reject(self.range.start + index, reason()));
        }
    }

    pub fn filter(&mut self, condition: &Expr) {
        for (index, row) in self.range.clone().enumerate() {
            match condition.holds(&self.rows.batch.row(row), self.rows.now) {
                Ok(true) => {}
                Ok(false) => {
                    self.slots[index] = SKIP;
                    self.out.counts.filtered += 1;
                }
                Err(error) => self.reject(index, || format!("`where` failed: {error}")),
            }
        }
    }
}

/// A group's key, or the argument of a call, with null where the call's filter does not hold.
#[derive(Clone, Copy)]
pub struct Formula<'a> {
    /// `None` for `count(*)`.
    pub value: Option<&'a Expr>,
    pub filter: Option<&'a Expr>,
}

impl<'a> Formula<'a> {
    fn eval<'r>(self, row: &'r BatchRow<'_>, now: EventTime) -> Result<Value<'r>, EvalError>
    where
        'a: 'r,
    {
        match self.filter {
            Some(filter) if !filter.holds(row, now)? => Ok(Value::Null),
            _ => self.value.map_or(Ok(Value::Bool(true)), |value| value.eval(row, now)),
        }
    }
}

pub enum Operand {
    /// `count(*)` needs no column.
    Nothing,
    Plain(usize),
    Computed(Column),
}

impl Operand {
    pub fn new(formula: Formula<'_>) -> Self {
        match (formula.value, formula.value.and_then(Expr::as_column), formula.filter) {
            (None, _, None) => Self::Nothing,
            (_, Some(column), None) => Self::Plain(column),
            (value, ..) => Self::Computed(Column::new(value.map_or(DataType::Bool, |value| value.ty))),
        }
    }

    /// Evaluates the block, and rejects each row on which that fails.
    pub fn compute(&mut self, formula: Formula<'_>, place: &str, block: &mut Block<'_>) {
        let Self::Computed(column) = self else { return };
        column.truncate(0);
        for (index, row) in block.range.clone().enumerate() {
            let row = block.rows.batch.row(row);
            let is_out = block.slots[index] == SKIP;
            match if is_out { Ok(Value::Null) } else { formula.eval(&row, block.rows.now) } {
                Ok(value) => column.push(&value),
                Err(error) => {
                    column.push_null();
                    block.reject(index, || format!("{place} failed: {error}"));
                }
            }
        }
    }

    /// The column, and where the block's rows start in it.
    pub fn view<'a>(&'a self, rows: &Rows<'a>, block_start: usize) -> Option<View<'a>> {
        match self {
            Self::Nothing => None,
            Self::Plain(column) => Some(View { column: &rows.batch.columns[*column], first: block_start }),
            Self::Computed(column) => Some(View { column, first: 0 }),
        }
    }
}

/// A column whose rows are counted from the start of a block.
#[derive(Clone, Copy)]
pub struct View<'a> {
    pub column: &'a Column,
    pub first: usize,
}

impl View<'_> {
    /// The bytes of text in some rows, of which there is at least one.
    pub fn text_bytes(self, rows: Range<usize>) -> usize {
        let ColumnData::Text { ends, .. } = self.column.data() else { return 0 };
        ends[self.first + rows.end - 1] - (self.first + rows.start).checked_sub(1).map_or(0, |row| ends[row])
    }

    pub fn reject_infinite(self, block: &mut Block<'_>) {
        let ColumnData::Float(numbers) = self.column.data() else { return };
        for (index, number) in numbers[self.first..][..block.range.len()].iter().enumerate() {
            if !number.is_finite() {
                block.reject(index, || format!("{number} cannot be aggregated: it is not a finite number"));
            }
        }
    }
}
