//! The second step: puts rows in order, fills missing windows, scores, and follows incidents.

use std::sync::Arc;

use tidemark_core::codec::Reader;
use tidemark_core::{Advance, Changes, EventTime, Fault, Late, Operator, Output, OutputLimit, Progress};

use crate::alert::{Alert, Occasion, late_json};
use crate::entry::{Entry, Reading, Sent};
use crate::held::{self, Held, MAX_HELD_ROWS};
use crate::keys::Keys;
use crate::method::{Model, Verdict};
use crate::series::{Incident, Status};
use crate::watches::{SeriesId, Watches};

pub struct Detector {
    watches: Arc<Watches>,
    held: Held,
    keys: Keys,
    limit: OutputLimit,
}

enum Task {
    /// Score the first held row of this input.
    Row(usize),
    /// No row came for this series by this time.
    Silence(EventTime, SeriesId),
}

impl Detector {
    pub fn new(watches: Arc<Watches>) -> Self {
        let inputs = watches.job.inputs.len();
        Self { watches, held: Held::new(inputs), keys: Keys::new(inputs), limit: OutputLimit::default() }
    }

    fn admit(&mut self, sent: &Sent<'_>, at: &Progress, out: &mut Output) -> Result<(), Fault> {
        let Sent { series, reading, is_final, is_counted, json } = *sent;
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
            self.look_early(series, &reading, out)
        } else if watch.remembers() || self.watches.emit_all {
            self.held.push(watch.input, series, reading, MAX_HELD_ROWS)
        } else {
            // The order makes no difference, so the alert need not wait.
            self.score(series, &reading, Occasion::Row, out)
        }
    }

    /// The earliest thing that the watermarks allow. A row goes before a silence at the same time.
    fn next_task(&self, at: &Progress) -> Option<Task> {
        let row = self.held.first(|input, time| time < at.inputs[input]);
        let silence = self.keys.first_due(|input, time| match at.inputs[input] {
            // The end of the input says nothing of the time after its last row.
            EventTime::MAX => Some(time) <= self.held.newest(input),
            watermark => time < watermark,
        });
        match silence {
            Some((time, series)) if row.is_none_or(|(first, _)| *time < first) => {
                Some(Task::Silence(*time, Arc::clone(series)))
            }
            _ => row.map(|(_, input)| Task::Row(input)),
        }
    }

    fn score(
        &mut self,
        id: &[u8],
        reading: &Reading,
        occasion: Occasion,
        out: &mut Output,
    ) -> Result<(), Fault> {
        let (watches, time) = (&*self.watches, reading.time);
        let watch = watches.of(id)?;
        let row_id = watches.row_id(id, time, reading.source)?;
        let begun = |verdict: &Verdict| {
            verdict.is_anomalous.then(|| (Status::Firing, Incident::new(row_id, time, verdict)))
        };
        let (verdict, incident) = if watch.remembers() {
            self.keys.update(watches, id, time, Some(reading), |series| {
                let (verdict, standing) =
                    (series.model.observe(&watch.method, reading), &mut series.standing);
                standing.scored = Some([time, reading.end]);
                if occasion == Occasion::Row {
                    standing.seen = time;
                }
                let followed = standing.follow_incident(time, &verdict).filter(|_| watch.incidents);
                let incident = followed.or_else(|| begun(&verdict));
                if let (true, Some((Status::Firing, incident))) = (watch.incidents, incident) {
                    standing.incident = Some(incident);
                }
                (verdict, incident)
            })?
        } else {
            let verdict = Model::None.preview(&watch.method, reading);
            (verdict, begun(&verdict))
        };
        let incident = incident.filter(|(status, _)| *status != Status::Ok);
        if watches.emit_all || incident.is_some_and(|(status, _)| status != Status::Ongoing) {
            Alert { series: id, reading, verdict, incident, occasion }.write(watches, row_id, out)?;
        }
        Ok(())
    }

    /// Raises an alert for an open window that is already too high. One that is low may yet fill up.
    fn look_early(&mut self, id: &[u8], reading: &Reading, out: &mut Output) -> Result<(), Fault> {
        let (watches, time) = (&*self.watches, reading.time);
        let method = &watches.of(id)?.method;
        let verdict = match self.keys.get(id) {
            Some(series) if series.standing.incident.is_some() => return Ok(()),
            Some(series) => series.model.preview(method, reading),
            None => Model::None.preview(method, reading),
        };
        if !(verdict.is_anomalous && verdict.is_high) {
            return Ok(());
        }
        let incident = Incident::new(watches.row_id(id, time, reading.source)?, time, &verdict);
        self.keys.update(watches, id, time, None, |series| series.standing.incident = Some(incident))?;
        // With `emit = "all"` the window's final row follows, and must not replace this one in a table.
        let row_id = if watches.emit_all { incident.id.with(1) } else { incident.id };
        let incident = Some((Status::Firing, incident));
        Alert { series: id, reading, verdict, incident, occasion: Occasion::Early }
            .write(watches, row_id, out)
    }

    fn mind_silence(&mut self, id: &[u8], time: EventTime, out: &mut Output) -> Result<(), Fault> {
        let standing = self.keys.get(id).ok_or(Fault::Damaged("a timer has no key"))?.standing;
        if let Some(reading) = standing.next_missing(self.watches.of(id)?) {
            return self.score(id, &reading, Occasion::Missing, out);
        }
        self.keys.forget(&self.watches, id)?;
        let Some(incident) = standing.incident else { return Ok(()) };
        let alert = Alert {
            series: id,
            reading: &Reading { time, end: time, source: None, value: None, extras: [None; 3] },
            verdict: Verdict::unscored(None),
            incident: Some((Status::Resolved, incident)),
            occasion: Occasion::Forgotten,
        };
        alert.write(&self.watches, incident.id.with(2), out)
    }
}

impl Operator for Detector {
    fn merge(&mut self, chunk: &[u8], at: &Progress, out: &mut Output) -> Result<(), Fault> {
        let mut from = Reader::new(chunk);
        while !from.is_empty() {
            match Entry::load(&mut from)? {
                Entry::Row(sent) => self.admit(&sent, at, out)?,
                Entry::Newest { input, time } => self.held.note_newest(input, time)?,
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
                Task::Silence(time, id) => self.mind_silence(&id, time, out)?,
                Task::Row(input) => {
                    if let Some((id, reading)) = self.held.pop(input) {
                        self.score(&id, &reading, Occasion::Row, out)?;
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
        self.held.save(changes);
        self.keys.save(changes);
    }

    fn restore(&mut self, key: &[u8], value: &[u8]) -> Result<(), Fault> {
        match key {
            [held::MARKS] => self.held.restore_marks(value),
            [held::ROWS, ..] => self.held.restore_rows(&self.watches, key, value),
            _ => self.keys.restore(&self.watches, key, value),
        }
    }

    fn output_watermark(&self, at: &Progress) -> EventTime {
        let row = self.held.first(|_, _| true).map(|(time, _)| time);
        let silence = match self.next_task(at) {
            Some(Task::Silence(time, _)) => Some(time),
            _ => None,
        };
        row.into_iter().chain(silence).fold(at.watermark, EventTime::min)
    }

    fn holds_rows(&self) -> bool {
        let speaks_in_silence =
            self.watches.list.iter().any(|watch| watch.missing.is_some() || watch.incidents);
        self.held.len() > 0 || (speaks_in_silence && self.keys.len() > 0)
    }

    fn state_rows(&self) -> u64 {
        (self.held.len() + self.keys.len()) as u64
    }
}
