//! Sends rows: gives them their versions, and takes back those that leave the result.

use std::cmp::Ordering;
use std::ops::ControlFlow;

use foldhash::HashSet;
use tidemark_core::codec::Put;
use tidemark_core::{EventTime, Origin, Output, Reject, RowId, Value};

use crate::accumulate::Failure;
use crate::grid::Bounds;
use crate::line::{self, Line};
use crate::shown::Shown;
use crate::spec::Spec;
use crate::store::{Closer, Group};

#[derive(Default)]
pub struct Results {
    /// The last version given to any row.
    pub version: i64,
    /// Whether unfinished rows may have been sent. In a run over files none are.
    pub has_emitted: bool,
    pub shown: Shown,
    name: Vec<u8>,
    values: Vec<Value<'static>>,
}

/// Sends the rows of one call to the operator. They share a version, since no row comes twice among them.
pub struct Sender<'a> {
    spec: &'a Spec,
    results: &'a mut Results,
    pub out: &'a mut Output,
    now: EventTime,
    version: i64,
    is_final: bool,
}

/// A row of complete mode's result.
pub struct Ranked {
    window: Bounds,
    key: Vec<u8>,
    values: Vec<Value<'static>>,
}

impl Ranked {
    fn line<'a>(&'a self, spec: &'a Spec) -> Line<'a> {
        Line { spec, window: self.window, key: &self.key, values: &self.values }
    }
}

impl Results {
    /// Remembers an open group's row as sent.
    pub fn adopt(&mut self, spec: &Spec, group: Group<'_>, now: EventTime) {
        let mut values = Vec::new();
        if line::fill(spec, group, now, &mut values).is_ok() {
            let line = Line::of(spec, group, &values);
            line.name(&mut self.name);
            self.remember(line);
        }
    }

    /// `name` must be the line's.
    fn remember(&mut self, line: Line<'_>) {
        let mut values = Vec::new();
        line.selected().iter().for_each(|value| values.put_value(value));
        self.shown.put(&self.name, values);
    }

    pub fn sender<'a>(
        &'a mut self,
        spec: &'a Spec,
        now: EventTime,
        is_final: bool,
        out: &'a mut Output,
    ) -> Sender<'a> {
        let version = self.version.saturating_add(1).max(now.0);
        Sender { spec, results: self, out, now, version, is_final }
    }
}

impl Sender<'_> {
    pub fn send_group(&mut self, group: Group<'_>) {
        let mut values = std::mem::take(&mut self.results.values);
        let is_kept = line::compute(self.spec, group, self.now, &mut values);
        let line = Line::of(self.spec, group, &values);
        match is_kept {
            Ok(true) => self.send(line),
            Ok(false) => self.take_back(line),
            Err(failure) => {
                self.reject(line, failure);
                self.take_back(line);
                // An earlier figure must not stand as if it were the result.
                if self.results.has_emitted && !self.spec.remembers_rows() {
                    self.push(line, &line::last_sent(self.spec.select_fields(), &[]), true);
                }
            }
        }
        self.results.values = values;
    }

    fn send(&mut self, line: Line<'_>) {
        line.name(&mut self.results.name);
        self.push(line, line.selected(), false);
        if self.is_final || !self.spec.remembers_rows() {
            self.results.shown.take(&self.results.name);
        } else {
            self.results.remember(line);
        }
    }

    /// Sends the row once more as deleted, if it was sent.
    pub fn take_back(&mut self, line: Line<'_>) {
        line.name(&mut self.results.name);
        if let Some(sent) = self.results.shown.take(&self.results.name) {
            self.push(line, &line::last_sent(self.spec.select_fields(), &sent), true);
        }
    }

    /// `results.name` must be the line's.
    fn push(&mut self, line: Line<'_>, selected: &[Value<'_>], is_deleted: bool) {
        self.results.version = self.version;
        let rows = &mut self.out.rows;
        let mut columns = rows.columns.iter_mut();
        line.head().zip(&mut columns).for_each(|(value, column)| column.push(&value));
        let marks = [self.is_final.into(), is_deleted.into(), self.version.into()];
        selected.iter().chain(&marks).zip(columns).for_each(|(value, column)| column.push(value));
        rows.times.push(line.window.start);
        rows.ids.push(RowId::of_bytes(&self.results.name));
    }

    fn reject(&mut self, line: Line<'_>, failure: Failure) {
        line.name(&mut self.results.name);
        self.out.rejects.push(Reject {
            reason: format!("the group has no result: {failure}"),
            origin: Origin::Computed,
            payload: line.json(),
            time: line.window.start,
            id: RowId::of_bytes(&self.results.name),
        });
    }

    /// A group's row for complete mode, if it has one.
    pub fn rank(&mut self, group: Group<'_>) -> Option<Ranked> {
        let mut values = Vec::new();
        match line::compute(self.spec, group, self.now, &mut values) {
            Ok(is_kept) => is_kept.then(|| Ranked { window: group.window, key: group.key.to_vec(), values }),
            Err(failure) => {
                self.reject(Line::of(self.spec, group, &values), failure);
                None
            }
        }
    }

    /// Orders and cuts the whole result, and takes back the rows that are no longer in it.
    pub fn settle(&mut self, rows: &mut Vec<Ranked>) {
        let spec = self.spec;
        // The sort is stable, so ties stay in the order of their windows and keys.
        rows.sort_by(|left, right| order(spec, left, right));
        rows.truncate(spec.plan().limit.unwrap_or(usize::MAX));
        let mut gone: HashSet<Vec<u8>> = self.results.shown.names().map(<[u8]>::to_vec).collect();
        for row in rows {
            row.line(spec).name(&mut self.results.name);
            gone.remove(&self.results.name);
        }
        let mut gone: Vec<_> = gone.iter().filter_map(|name| Line::named(spec, name).ok()).collect();
        gone.sort_unstable_by(Line::compare);
        gone.into_iter().for_each(|line| self.take_back(line));
    }

    pub fn send_ranked(&mut self, row: &Ranked) {
        self.send(row.line(self.spec));
    }
}

impl Closer for Sender<'_> {
    fn wants(&self, group: Group<'_>) -> bool {
        !self.results.shown.is_empty() || line::is_kept(self.spec, group, self.now) != Ok(false)
    }

    fn visit(&mut self, group: Group<'_>) -> ControlFlow<()> {
        self.send_group(group);
        let is_full = self.out.is_full() || self.out.rejects.len() >= Output::FULL_ROWS;
        if is_full { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
    }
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
