//! What happens in each kind of sample world. A model makes sound events in time order, without end.

mod ads;
mod devices;
mod rate;
mod shop;

use tidemark_core::{EventTime, Span};

use crate::json::Json;
use crate::options::{Kind, Options};
use crate::random::{Purpose, Random};
use crate::timeline::Timeline;

#[derive(Clone, Copy)]
pub(crate) struct Event {
    /// An index into [`Kind::streams`].
    pub(crate) stream: usize,
    pub(crate) time: EventTime,
}

pub(crate) trait Model: Send {
    fn next(&mut self, json: &mut Json) -> Event;
}

pub(crate) fn build(options: &Options, timeline: &Timeline) -> Box<dyn Model> {
    match options.kind {
        Kind::Ads => Box::new(ads::Ads::new(options, timeline)),
        Kind::Devices => Box::new(devices::Devices::new(options, timeline)),
        Kind::Shop => Box::new(shop::Shop::new(options, timeline)),
        Kind::Rate => Box::new(rate::Counter::new(options, timeline)),
    }
}

/// Ids depend on the start too, or deduplication would take a second run for a copy of the first.
fn ids(purpose: Purpose, options: &Options, timeline: &Timeline) -> Random {
    Random::new(purpose, &[options.seed, timeline.start.0 as u64, options.rate.to_bits()])
}

/// Cuts time into slots of one event each, so that the rate holds over any stretch.
struct Slots {
    start: EventTime,
    micros: f64,
    taken: u64,
    random: Random,
}

impl Slots {
    fn new(options: &Options, timeline: &Timeline) -> Self {
        let random = Random::new(Purpose::Times, &[options.seed]);
        Self { start: timeline.start, micros: 1e6 / options.rate, taken: 0, random }
    }

    /// Some instant in the next slot.
    fn next(&mut self) -> EventTime {
        let position = self.taken as f64 + self.random.unit();
        self.taken += 1;
        self.start + Span((position * self.micros) as i64)
    }
}
