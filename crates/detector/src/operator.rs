//! The merge step: puts rows in order, fills missing windows, scores, and follows incidents.

use std::sync::Arc;

use tidemark_core::codec::Reader;
use tidemark_core::{Advance, Changes, EventTime, Fault, Late, Operator, Output, OutputLimit, Progress};

use crate::alert::{Alert, Reason, late_json};
use crate::entry::{Entry, Reading, RoutedReading};
use crate::method::{Model, Verdict};
use crate::reorder_buffer::{self, MAX_HELD_ROWS, ReorderBuffer};
use crate::series::{Incident, Status};
use crate::series_store::SeriesStore;
use crate::watches::{SeriesId, Watches};

pub struct Detector {
    watches: Arc<Watches>,
    buffer: ReorderBuffer,
    store: SeriesStore,
    limit: OutputLimit,
}

enum Task {
    /// Score the first held row of this input.
    Row(usize),
    /// No row came for this series by this time: fill a missing window, or forget the series.
    Timer(EventTime, SeriesId),
}

impl Detector {
    pub fn new(watches: Arc<Watches>) -> Self {
        let inputs = watches.job.inputs.len();
        Self {
            watches,
            buffer: ReorderBuffer::new(inputs),
            store: SeriesStore::new(inputs),
            limit: OutputLimit::default(),
        }
    }

    /// Reports a reading as late, scores it at once, or holds it until the watermark has passed.
    fn admit(&mut self, routed: &RoutedReading<'_>, at: &Progress, out: &mut Output) -> Result<(), Fault> {
        let RoutedReading { series, reading, is_final, is_counted, json } = *routed;
        let watch = self.watches.of(series)?;
        let watermark = at.inputs[watch.input];
        if reading.time < watermark {
            if is_counted {
                let row =
                    if json.is_empty() { late_json(&self.watches, series, &reading)? } else { json.into() };
                out.report_late(Late { time: reading.time, watermark, rows: 1, row, id: reading.source });
            }
            return Ok(());
        }
        out.counts.used += u64::from(is_counted);
        if !is_final {
            self.alert_early(series, &reading, out)
        } else if watch.remembers() || self.watches.emit_all {
            self.buffer.push(watch.input, series, reading, MAX_HELD_ROWS)
        } else {
            // The order makes no difference, so the alert need not wait.
            self.score(series, &reading, Reason::Row, out)
        }
    }

    /// The earliest task that the watermarks allow. A row goes before a timer at the same time.
    fn next_task(&self, at: &Progress) -> Option<Task> {
        let row = self.buffer.first(|input, time| time < at.inputs[input]);
        let timer = self.store.first_due(|input, time| match at.inputs[input] {
            // The end of the input says nothing of the time after its last row.
            EventTime::MAX => Some(time) <= self.buffer.newest(input),
            watermark => time < watermark,
        });
        match timer {
            Some((time, series)) if row.is_none_or(|(first, _)| *time < first) => {
                Some(Task::Timer(*time, Arc::clone(series)))
            }
            _ => row.map(|(_, input)| Task::Row(input)),
        }
    }

    fn score(&mut self, id: &[u8], reading: &Reading, reason: Reason, out: &mut Output) -> Result<(), Fault> {
        let (watches, time) = (&*self.watches, reading.time);
        let watch = watches.of(id)?;
        let row_id = watches.row_id(id, time, reading.source)?;
        let begun = |verdict: &Verdict| {
            verdict.is_anomalous.then(|| (Status::Firing, Incident::new(row_id, time, verdict)))
        };
        let (verdict, incident) = if watch.remembers() {
            self.store.update(watches, id, time, Some(reading), |series| {
                let (verdict, state) = (series.model.observe(&watch.method, reading), &mut series.state);
                state.scored = Some([time, reading.end]);
                if reason == Reason::Row {
                    state.seen = time;
                }
                let followed = state.follow_incident(time, &verdict).filter(|_| watch.incidents);
                let incident = followed.or_else(|| begun(&verdict));
                if let (true, Some((Status::Firing, incident))) = (watch.incidents, incident) {
                    state.incident = Some(incident);
                }
                (verdict, incident)
            })?
        } else {
            let verdict = Model::None.preview(&watch.method, reading);
            (verdict, begun(&verdict))
        };
        let incident = incident.filter(|(status, _)| *status != Status::Ok);
        if watches.emit_all || incident.is_some_and(|(status, _)| status != Status::Ongoing) {
            Alert { series: id, reading, verdict, incident, reason }.write(watches, row_id, out)?;
        }
        Ok(())
    }

    /// Raises an alert for an open window that is already too high. One that is low may yet fill up.
    fn alert_early(&mut self, id: &[u8], reading: &Reading, out: &mut Output) -> Result<(), Fault> {
        let (watches, time) = (&*self.watches, reading.time);
        let method = &watches.of(id)?.method;
        let verdict = match self.store.get(id) {
            Some(series) if series.state.incident.is_some() => return Ok(()),
            Some(series) => series.model.preview(method, reading),
            None => Model::None.preview(method, reading),
        };
        if !(verdict.is_anomalous && verdict.is_high) {
            return Ok(());
        }
        let incident = Incident::new(watches.row_id(id, time, reading.source)?, time, &verdict);
        self.store.update(watches, id, time, None, |series| series.state.incident = Some(incident))?;
        // With `emit = "all"` the window's final row follows, and must not replace this one in a table.
        let row_id = if watches.emit_all { incident.id.with(1) } else { incident.id };
        let incident = Some((Status::Firing, incident));
        Alert { series: id, reading, verdict, incident, reason: Reason::Early }.write(watches, row_id, out)
    }

    fn on_timer(&mut self, id: &[u8], time: EventTime, out: &mut Output) -> Result<(), Fault> {
        let state = self.store.get(id).ok_or(Fault::Damaged("a timer has no key"))?.state;
        if let Some(reading) = state.next_missing(self.watches.of(id)?) {
            return self.score(id, &reading, Reason::Missing, out);
        }
        self.store.forget(&self.watches, id)?;
        let Some(incident) = state.incident else { return Ok(()) };
        let alert = Alert {
            series: id,
            reading: &Reading { time, end: time, source: None, value: None, extras: [None; 3] },
            verdict: Verdict::unscored(None),
            incident: Some((Status::Resolved, incident)),
            reason: Reason::Forgotten,
        };
        alert.write(&self.watches, incident.id.with(2), out)
    }
}

impl Operator for Detector {
    fn merge(&mut self, chunk: &[u8], at: &Progress, out: &mut Output) -> Result<(), Fault> {
        let mut from = Reader::new(chunk);
        while !from.is_empty() {
            match Entry::load(&mut from)? {
                Entry::Row(routed) => self.admit(&routed, at, out)?,
                Entry::Newest { input, time } => self.buffer.note_newest(input, time)?,
            }
        }
        Ok(())
    }

    fn advance(&mut self, at: &Progress, out: &mut Output) -> Result<Advance, Fault> {
        let mut steps = 0;
        while let Some(task) = self.next_task(at) {
            if self.limit.is_reached(out) || steps == OutputLimit::MAX_STEPS {
                return Ok(Advance::More);
            }
            steps += 1;
            match task {
                Task::Timer(time, id) => self.on_timer(&id, time, out)?,
                Task::Row(input) => {
                    if let Some((id, reading)) = self.buffer.pop(input) {
                        self.score(&id, &reading, Reason::Row, out)?;
                    }
                }
            }
        }
        Ok(Advance::Done)
    }

    fn set_output_limit(&mut self, limit: OutputLimit) {
        self.limit = limit;
    }

    fn save(&mut self, changes: &mut Changes) {
        self.buffer.save(changes);
        self.store.save(changes);
    }

    fn restore(&mut self, key: &[u8], value: &[u8]) -> Result<(), Fault> {
        match key {
            [reorder_buffer::PROGRESS] => self.buffer.restore_progress(value),
            [reorder_buffer::ROWS, ..] => self.buffer.restore_rows(&self.watches, key, value),
            _ => self.store.restore(&self.watches, key, value),
        }
    }

    fn output_watermark(&self, at: &Progress) -> EventTime {
        let row = self.buffer.first(|_, _| true).map(|(time, _)| time);
        let timer = match self.next_task(at) {
            Some(Task::Timer(time, _)) => Some(time),
            _ => None,
        };
        row.into_iter().chain(timer).fold(at.watermark, EventTime::min)
    }

    fn holds_rows(&self) -> bool {
        let has_timer_output =
            self.watches.list.iter().any(|watch| watch.missing.is_some() || watch.incidents);
        self.buffer.len() > 0 || (has_timer_output && self.store.len() > 0)
    }

    fn state_rows(&self) -> u64 {
        (self.buffer.len() + self.store.len()) as u64
    }
}
