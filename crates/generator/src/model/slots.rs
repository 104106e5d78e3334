//! The times of a model's events.

use tidemark_core::{EventTime, Span};

use crate::options::Options;
use crate::random::{Purpose, Random};
use crate::timeline::Timeline;

/// Cuts time into slots of one event each, so that the rate holds over any stretch.
pub(super) struct TimeSlots {
    start: EventTime,
    micros: f64,
    taken: u64,
    random: Random,
}

impl TimeSlots {
    pub(super) fn new(options: &Options, timeline: &Timeline) -> Self {
        let random = Random::new(Purpose::Times, &[options.seed]);
        Self { start: timeline.start, micros: 1e6 / options.rate, taken: 0, random }
    }

    /// Some instant in the next slot.
    pub(super) fn next(&mut self) -> EventTime {
        let position = self.taken as f64 + self.random.unit();
        self.taken += 1;
        self.start + Span((position * self.micros) as i64)
    }
}
