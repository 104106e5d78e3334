//! A timestamp and a counter. Nothing here is random.

use tidemark_core::EventTime;

use super::event::{Event, Model};
use crate::json::Json;
use crate::options::Options;
use crate::timeline::Timeline;

pub(super) struct Counter {
    options: Options,
    start: EventTime,
    value: u64,
}

impl Counter {
    pub(super) fn new(options: &Options, timeline: &Timeline) -> Self {
        Self { options: options.clone(), start: timeline.start, value: 0 }
    }
}

impl Model for Counter {
    fn next(&mut self, json: &mut Json) -> Event {
        let time = self.start + self.options.time_for(self.value);
        json.open().time("timestamp", time).int("value", self.value).close();
        self.value += 1;
        Event { stream: 0, time }
    }
}
