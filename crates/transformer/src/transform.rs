//! The read step: looks up, explodes, filters and derives. With `dedupe`, it routes the rows to the merge
//! step in place of emitting them.

use std::sync::Arc;

use tidemark_core::codec::Put;
use tidemark_core::expr::{EvalError, Expr};
use tidemark_core::{Column, DataType, EventTime, Fault, Output, Prepare, Row, RowId, Rows, Shuffle, Value};
use tidemark_pipeline::Transform;

use crate::dedupe::StagedEntries;
use crate::explode::{MAX_EXPLODED_BYTES, split_array};
use crate::lookup::Table;
use crate::plan::Plan;
use crate::wide_row::{self, Slot, WideRow};

pub struct RowTransform {
    plan: Arc<Plan>,
    slots: Vec<Slot>,
    key: Vec<u8>,
    parts: Column,
    projector: Projector,
}

impl RowTransform {
    pub fn new(plan: Arc<Plan>) -> Result<Self, Fault> {
        plan.table.as_ref().map(|file| file.open()).transpose()?;
        let transform = plan.transform();
        let computed = transform.computed.iter().map(|expr| Column::new(expr.ty)).collect();
        Ok(Self {
            slots: wide_row::slots(transform, plan.job.inputs[0].schema.len()),
            key: Vec::new(),
            parts: Column::new(DataType::String),
            projector: Projector { computed, staged: StagedEntries::default() },
            plan,
        })
    }

    /// Makes the rows that one input row gives, and says how many.
    fn transform_row(
        &mut self,
        rows: &Rows<'_>,
        row: usize,
        table: Option<&Table>,
        shuffle: &Shuffle,
        out: &mut Output,
    ) -> Result<usize, String> {
        let (transform, now, id) = (self.plan.transform(), rows.now, rows.batch.ids[row]);
        let mut wide =
            WideRow { slots: &self.slots, input: rows.batch, row, found: None, part: None, computed: &[] };
        if let Some((lookup, table)) = transform.lookup.as_ref().zip(table) {
            encode_key(&lookup.on, &wide, now, &mut self.key).map_err(failed("lookup"))?;
            wide.found = table.find(&self.key);
        }
        let Some(explode) = &transform.explode else {
            return self.projector.project(transform, wide, id, now, shuffle, out).map(usize::from);
        };

        self.parts.truncate(0);
        if let Some(array) = explode.eval(&wide, now).map_err(failed("explode"))?.as_str() {
            split_array(array, &mut self.parts)?;
        }
        let (mut made, bytes_before) = (0, out.rows.bytes());
        for number in 0..self.parts.len() {
            wide.part = (!self.parts.is_null(number)).then(|| self.parts.str(number));
            let part_id = id.with(number as u128);
            made += usize::from(self.projector.project(transform, wide, part_id, now, shuffle, out)?);
            if out.rows.bytes() - bytes_before + self.projector.staged.bytes() > MAX_EXPLODED_BYTES {
                return Err(format!(
                    "`explode` would make more than {} MiB of this row",
                    MAX_EXPLODED_BYTES >> 20
                ));
            }
        }
        Ok(made)
    }
}

impl Prepare for RowTransform {
    fn push(&mut self, rows: &Rows<'_>, shuffle: &mut Shuffle, out: &mut Output) -> Result<(), Fault> {
        let table = self.plan.table.as_ref().map(|file| file.current(rows.now)).transpose()?;
        let dedupes = self.plan.transform().dedupe.is_some();
        for row in rows.range.clone() {
            let rows_before = out.rows.len();
            self.projector.staged.clear();
            match self.transform_row(rows, row, table.as_deref(), shuffle, out) {
                Ok(0) => out.counts.filtered += 1,
                Ok(_) if dedupes => self.projector.staged.send(shuffle),
                Ok(_) => out.counts.used += 1,
                Err(reason) => {
                    // All parts or none, so that sending the dead letter round again repeats nothing.
                    out.rows.truncate(rows_before);
                    out.reject(rows.reject(row, reason));
                }
            }
        }
        Ok(())
    }
}

/// Filters and derives one row or part.
struct Projector {
    computed: Vec<Column>,
    staged: StagedEntries,
}

impl Projector {
    /// Emits the row, or stages it for deduplication. False if the filter drops it.
    #[inline]
    fn project(
        &mut self,
        transform: &Transform,
        wide: WideRow<'_>,
        id: RowId,
        now: EventTime,
        shuffle: &Shuffle,
        out: &mut Output,
    ) -> Result<bool, String> {
        if let Some(filter) = &transform.filter
            && !filter.holds(&wide, now).map_err(failed("where"))?
        {
            return Ok(false);
        }
        for (entry, expr) in transform.computed.iter().enumerate() {
            if expr.as_column().is_none() {
                let (computed, rest) = self.computed.split_at_mut(entry);
                rest[0].truncate(0);
                rest[0].push(&expr.eval(&WideRow { computed, ..wide }, now).map_err(|error| error.0)?);
            }
        }
        let wide = WideRow { computed: &self.computed, ..wide };
        let time = wide.input.times[wide.row];
        match &transform.dedupe {
            Some(dedupe) => self.staged.add(
                |out| wide.encode(&dedupe.on, out),
                time,
                id,
                |out| wide.encode(&transform.output, out),
                shuffle,
            )?,
            None => out.rows.push(time, id, &Picked { wide: &wide, columns: &transform.output }),
        }
        Ok(true)
    }
}

/// Some columns of the widened row.
struct Picked<'a> {
    wide: &'a WideRow<'a>,
    columns: &'a [usize],
}

impl Row for Picked<'_> {
    #[inline]
    fn get(&self, column: usize) -> Value<'_> {
        self.wide.get(self.columns[column])
    }
}

fn encode_key(on: &[Expr], row: &WideRow<'_>, now: EventTime, key: &mut Vec<u8>) -> Result<(), EvalError> {
    key.clear();
    on.iter().try_for_each(|expr| expr.eval(row, now).map(|value| key.put_value(&value)))
}

fn failed(setting: &'static str) -> impl Fn(EvalError) -> String {
    move |error| format!("in `{setting}`: {error}")
}
