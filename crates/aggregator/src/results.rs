//! Sends rows: gives them their versions, and takes back those that leave the result.

use std::ops::ControlFlow;

use tidemark_core::codec::Put;
use tidemark_core::{EventTime, Origin, Output, OutputLimit, Reject, RowId, Value};

use crate::accumulate::Failure;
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
    pub limit: OutputLimit,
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
    /// How many groups it has been given.
    steps: usize,
}

impl Results {
    /// Remembers an open group's row as sent.
    pub fn adopt(&mut self, spec: &Spec, group: Group<'_>, now: EventTime) {
        let mut values = Vec::new();
        // A column that fails now may be new since the row was sent.
        let _ = line::fill(spec, group, now, &mut values);
        let line = Line::of(spec, group, &values);
        line.name(&mut self.name);
        self.remember(line);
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
        let version = self.next_version(now);
        Sender { spec, results: self, out, now, version, is_final, steps: 0 }
    }

    pub fn next_version(&self, now: EventTime) -> i64 {
        self.version.saturating_add(1).max(now.0)
    }
}

impl Sender<'_> {
    /// Gives its rows the version of those before them.
    pub fn with_last_version(self) -> Self {
        Self { version: self.results.version, ..self }
    }

    pub fn is_full(&self) -> bool {
        self.results.limit.is_reached(self.out) || self.steps >= OutputLimit::MAX_STEPS
    }

    pub fn adopt(&mut self, group: Group<'_>) {
        self.results.adopt(self.spec, group, self.now);
    }

    pub fn send_group(&mut self, group: Group<'_>) {
        let mut values = std::mem::take(&mut self.results.values);
        let is_kept = line::compute(self.spec, group, self.now, &mut values);
        let line = Line::of(self.spec, group, &values);
        match is_kept {
            Ok(true) => self.send(line),
            Ok(false) => _ = self.take_back(line),
            Err(failure) => {
                self.reject(line, failure);
                // An earlier figure must not stand as if it were the result.
                if !self.take_back(line) && self.results.has_emitted && !self.spec.remembers_rows() {
                    self.push(line, &line::last_sent(self.spec.select_fields(), &[]), true);
                }
            }
        }
        self.results.values = values;
    }

    pub fn send(&mut self, line: Line<'_>) {
        line.name(&mut self.results.name);
        self.push(line, line.selected(), false);
        if self.is_final || !self.spec.remembers_rows() {
            self.results.shown.take(&self.results.name);
        } else {
            self.results.remember(line);
        }
    }

    /// Sends the row once more as deleted, if it was sent, and says whether it was.
    pub fn take_back(&mut self, line: Line<'_>) -> bool {
        line.name(&mut self.results.name);
        let Some(sent) = self.results.shown.take(&self.results.name) else { return false };
        self.push(line, &line::last_sent(self.spec.select_fields(), &sent), true);
        true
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

    pub fn reject(&mut self, line: Line<'_>, failure: Failure) {
        line.name(&mut self.results.name);
        self.out.rejects.push(Reject {
            reason: format!("the group has no result: {failure}"),
            origin: Origin::Computed,
            payload: line.json(),
            time: line.window.start,
            id: RowId::of_bytes(&self.results.name),
        });
    }
}

impl Closer for Sender<'_> {
    fn wants(&self, group: Group<'_>) -> bool {
        !self.results.shown.is_empty() || line::is_kept(self.spec, group, self.now) != Ok(false)
    }

    fn visit(&mut self, group: Group<'_>) -> ControlFlow<()> {
        self.send_group(group);
        self.steps += 1;
        if self.is_full() { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
    }
}
