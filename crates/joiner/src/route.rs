//! The read step: filters each side and sends its rows to the partition that owns their key.

use std::sync::Arc;

use tidemark_core::codec::Put;
use tidemark_core::expr::EvalError;
use tidemark_core::{EventTime, Fault, Output, Prepare, Rows, Shuffle};
use tidemark_pipeline::Side;

use crate::entry::{Entry, Record, Role};
use crate::plan::{LEFT, Plan, RIGHT};

/// More than the flags, time, id and lengths of an entry take.
const ENTRY_OVERHEAD: usize = 64;

pub struct Router {
    plan: Arc<Plan>,
    /// The side whose rows turn late sooner comes first, so that it is the one counted.
    order: [usize; 2],
    encoded: [EncodedRow; 2],
}

/// The current row's key and kept values, encoded for one side.
#[derive(Default)]
struct EncodedRow {
    is_wanted: bool,
    key: Vec<u8>,
    values: Vec<u8>,
}

impl EncodedRow {
    #[inline]
    fn encode(&mut self, side: &Side, is_outer: bool, rows: &Rows<'_>, index: usize) -> Result<(), String> {
        let (row, now, columns) = (&rows.batch.row(index), rows.now, &rows.batch.columns);
        let failed = |setting: &str, error: EvalError| format!("in `{setting}`: {error}");
        if let Some(filter) = &side.filter
            && !filter.holds(row, now).map_err(|error| failed("where", error))?
        {
            return Ok(());
        }
        self.key.clear();
        if side.on.is_empty() {
            self.key.put_u8(0);
        }
        for expr in &side.on {
            if let Some(column) = expr.as_column().filter(|column| !columns[*column].is_null(index)) {
                self.key.put_cell(&columns[column], index);
                continue;
            }
            let value = expr.eval(row, now).map_err(|error| failed("on", error))?;
            if value.is_null() {
                self.key.clear();
                break;
            }
            self.key.put_value(&value);
        }
        self.values.clear();
        side.columns.iter().for_each(|&column| self.values.put_cell(&columns[column], index));
        self.is_wanted = is_outer || !self.key.is_empty();
        Ok(())
    }

    fn bytes(&self) -> usize {
        ENTRY_OVERHEAD + self.key.len() + self.values.len()
    }
}

impl Router {
    pub fn new(plan: Arc<Plan>) -> Self {
        let order =
            if plan.rules[LEFT].grace <= plan.rules[RIGHT].grace { [LEFT, RIGHT] } else { [RIGHT, LEFT] };
        Self { plan, order, encoded: Default::default() }
    }

    /// Encodes the row for both sides before either is sent, since a row that fails on one goes to neither.
    #[inline]
    fn encode(&mut self, rows: &Rows<'_>, row: usize, shuffle: &Shuffle) -> Result<(), String> {
        for ((encoded, side), rules) in self.encoded.iter_mut().zip(self.plan.sides()).zip(&self.plan.rules) {
            encoded.is_wanted = false;
            if side.input == rows.input {
                encoded.encode(side, rules.is_outer, rows, row)?;
                if encoded.is_wanted {
                    shuffle.check_entry(encoded.bytes())?;
                }
            }
        }
        Ok(())
    }

    /// False if neither side wants the row.
    #[inline]
    fn send(&self, rows: &Rows<'_>, row: usize, shuffle: &mut Shuffle) -> bool {
        let (time, id) = (rows.batch.times[row], rows.batch.ids[row]);
        let mut counted_in = None;
        for side in self.order.into_iter().filter(|&side| self.encoded[side].is_wanted) {
            let encoded @ EncodedRow { key, values, .. } = &self.encoded[side];
            let partition =
                if key.is_empty() { shuffle.route(&id.0.to_le_bytes()) } else { shuffle.route(key) };
            let role = match counted_in.replace(partition) {
                None => Role::Counted,
                Some(other) if other == partition => Role::SamePartition,
                Some(_) => Role::OtherPartition,
            };
            let json = (role != Role::SamePartition && self.plan.rules[side].is_late(time, rows.watermark))
                .then(|| rows.json(row, &self.plan.job.inputs[rows.input].schema))
                .filter(|json| encoded.bytes() + json.len() <= shuffle.max_entry_bytes());
            let record = Record { time, id, key, values };
            Entry { side, role, record, json: json.as_deref() }.write(shuffle.entry(partition));
        }
        counted_in.is_some()
    }
}

impl Prepare for Router {
    fn push(&mut self, rows: &Rows<'_>, shuffle: &mut Shuffle, out: &mut Output) -> Result<(), Fault> {
        for row in rows.range.clone() {
            match self.encode(rows, row, shuffle) {
                Ok(()) => out.counts.filtered += u64::from(!self.send(rows, row, shuffle)),
                Err(reason) => out.reject(rows.reject(row, reason)),
            }
        }
        Ok(())
    }

    fn is_affected(&self, input: usize, time: EventTime, sent: EventTime, new: EventTime) -> bool {
        let rules = &self.plan.rules;
        [LEFT, RIGHT].into_iter().any(|side| {
            self.plan.sides()[side].input == input
                && rules[side].is_affected(&rules[1 - side], time, sent, new)
        })
    }
}
