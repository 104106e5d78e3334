//! Complete mode's whole result: ordered, cut to its `limit`, and sent in parts.

use std::cmp::Ordering;

use foldhash::HashSet;
use tidemark_core::{Advance, EventTime, Value};

use crate::accumulate::Failure;
use crate::grid::Bounds;
use crate::line::{self, Line};
use crate::results::Sender;
use crate::shown::Shown;
use crate::spec::Spec;
use crate::store::Store;

/// With a `limit`, the rows are cut back to it whenever there are twice as many and this many more.
const SPARE_ROWS: usize = 1024;

struct Ranked {
    window: Bounds,
    key: Vec<u8>,
    values: Vec<Value<'static>>,
}

impl Ranked {
    fn line<'a>(&'a self, spec: &'a Spec) -> Line<'a> {
        Line { spec, window: self.window, key: &self.key, values: &self.values }
    }
}

pub struct Ranking {
    /// The names of the rows that readers have and that have left the result, the next one last.
    gone: Vec<Vec<u8>>,
    rows: Vec<Ranked>,
    /// The groups that have no result.
    failed: Vec<(Ranked, Failure)>,
}

impl Ranking {
    pub fn new(spec: &Spec, store: &mut dyn Store, shown: &Shown, now: EventTime) -> Self {
        let (mut rows, mut failed) = (Vec::new(), Vec::new());
        let limit = spec.plan().limit.unwrap_or(usize::MAX);
        let cut = |rows: &mut Vec<Ranked>| {
            // The sort is stable, so ties stay in the order of their windows and keys.
            rows.sort_by(|left, right| order(spec, left, right));
            rows.truncate(limit);
        };
        store.visit_all(&mut |group| {
            let mut values = Vec::new();
            let is_kept = line::compute(spec, group, now, &mut values);
            let row = || Ranked { window: group.window, key: group.key.to_vec(), values };
            match is_kept {
                Ok(true) => rows.push(row()),
                Ok(false) => {}
                Err(failure) => failed.push((row(), failure)),
            }
            if rows.len().saturating_sub(SPARE_ROWS) / 2 > limit {
                cut(&mut rows);
            }
        });
        cut(&mut rows);
        Self { gone: gone(spec, shown, &rows), rows, failed }
    }

    /// Takes back the rows that have left, then sends the result and its dead letters, until the sender is full.
    ///
    /// `sent` counts the latter two. A row that was taken back is no longer shown, and so needs no count.
    pub fn send(&mut self, spec: &Spec, sent: &mut usize, sender: &mut Sender<'_>) -> Advance {
        loop {
            if let Some(name) = self.gone.pop() {
                Line::named(spec, &name).into_iter().for_each(|line| _ = sender.take_back(line));
            } else if let Some(row) = self.rows.get(*sent) {
                sender.send(row.line(spec));
                *sent += 1;
            } else if let Some((row, failure)) = self.failed.get(*sent - self.rows.len()) {
                sender.reject(row.line(spec), failure.clone());
                *sent += 1;
            }
            if self.gone.is_empty() && *sent >= self.rows.len() + self.failed.len() {
                return Advance::Done;
            }
            if sender.is_full() {
                return Advance::More;
            }
        }
    }
}

fn gone(spec: &Spec, shown: &Shown, rows: &[Ranked]) -> Vec<Vec<u8>> {
    let (mut gone, mut name): (HashSet<&[u8]>, _) = (shown.names().collect(), Vec::new());
    for row in rows {
        row.line(spec).name(&mut name);
        gone.remove(name.as_slice());
    }
    let mut gone: Vec<_> =
        gone.into_iter().filter_map(|name| Some((Line::named(spec, name).ok()?, name))).collect();
    gone.sort_unstable_by(|left, right| right.0.compare(&left.0));
    gone.into_iter().map(|(_, name)| name.to_vec()).collect()
}

fn order(spec: &Spec, left: &Ranked, right: &Ranked) -> Ordering {
    let plan = spec.plan();
    let values = left.values.iter().zip(&right.values).skip(plan.calls.len() + plan.select.len());
    let mut orders = values.zip(&plan.order_by).map(|((left, right), by)| {
        // Null is the least of values.
        let is_reversed = if left.is_null() || right.is_null() { !by.nulls_first } else { by.descending };
        if is_reversed { right.compare(left) } else { left.compare(right) }
    });
    orders.find(|order| order.is_ne()).unwrap_or(Ordering::Equal)
}
