//! One key of one watch: its model, when it was last heard of, and its open incident.

use tidemark_core::{EventTime, RowId, Span};
use tidemark_pipeline::{Method, Watch};

use crate::entry::Reading;
use crate::method::{Basis, Model, Verdict};
use crate::stored::stored;

/// An incident ends after this many ordinary rows in a row.
pub const CALM_ROWS: u64 = 10;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Status {
    Ok,
    /// The row that raises an alert.
    Firing,
    Ongoing,
    Resolved,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Incident {
    pub id: RowId,
    pub start: EventTime,
    pub is_high: bool,
    /// The ordinary rows since the last anomalous one.
    calm: u64,
}

stored!(Incident { id, start, is_high, calm });

impl Incident {
    pub fn new(id: RowId, start: EventTime, verdict: &Verdict) -> Self {
        Self { id, start, is_high: verdict.is_high, calm: 0 }
    }
}

/// All of a series but its model. It is small, and saved whole with each row.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct SeriesState {
    /// The time of the last row that really came.
    pub seen: EventTime,
    /// The start and end of the last window that was scored, which may be a missing window.
    pub scored: Option<[EventTime; 2]>,
    pub incident: Option<Incident>,
}

stored!(SeriesState { seen, scored, incident });

#[derive(Clone, Debug, PartialEq)]
pub struct Series {
    pub state: SeriesState,
    pub model: Model,
}

stored!(Series { state, model });

impl Series {
    pub fn new(watch: &Watch, seen: EventTime) -> Self {
        Self { state: SeriesState { seen, scored: None, incident: None }, model: Model::new(&watch.method) }
    }
}

impl SeriesState {
    /// The reading that stands in for the next window, unless the key is forgotten by then.
    pub fn next_missing(&self, watch: &Watch) -> Option<Reading> {
        let (step, [start, end]) = watch.step.zip(self.scored)?;
        // A missing window has no trials, so it says nothing of a ratio and is not filled.
        let has_trials = matches!(watch.method, Method::Adaptive { trials: Some(_), .. });
        let value = Some(watch.missing.filter(|_| !has_trials)?);
        let reading = Reading { time: start + step, end: end + step, source: None, value, extras: [None; 3] };
        (reading.time <= self.seen + watch.forget).then_some(reading)
    }

    /// When something is to be done if no row comes: a window filled, or the key forgotten.
    pub fn due(&self, watch: &Watch) -> EventTime {
        let forgotten = || self.seen + watch.forget + watch.step.unwrap_or(Span::ZERO);
        self.next_missing(watch).map_or_else(forgotten, |reading| reading.time)
    }

    /// Takes a final row's verdict into the open incident, if there is one.
    pub fn follow_incident(&mut self, time: EventTime, verdict: &Verdict) -> Option<(Status, Incident)> {
        let incident = self.incident.as_mut()?;
        // An early alert can open an incident before the final rows of earlier windows come. Those rows do
        // not count towards its end.
        if time < incident.start {
            return Some((if verdict.is_anomalous { Status::Ongoing } else { Status::Ok }, *incident));
        }
        let is_scored = !matches!(verdict.basis, Basis::Unscored);
        incident.calm = if verdict.is_anomalous { 0 } else { incident.calm + u64::from(is_scored) };
        if incident.calm < CALM_ROWS {
            return Some((Status::Ongoing, *incident));
        }
        self.incident.take().map(|incident| (Status::Resolved, incident))
    }
}
