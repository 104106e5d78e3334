//! Sensor readings, with spikes.

use super::event::{Event, Model};
use super::slots::TimeSlots;
use crate::json::Json;
use crate::options::{DEFAULT_DEVICES, Options};
use crate::random::{Purpose, Random, pick};
use crate::timeline::Timeline;

/// Each status, and how often it comes with a spike. Two thirds of 15% make one reading in ten.
const STATUSES: &[(u64, (&str, f64))] =
    &[(70, ("Normal", 0.0)), (15, ("Warning", 0.0)), (10, ("Danger", 2.0 / 3.0)), (5, ("Error", 2.0 / 3.0))];

/// The least and greatest value, in hundredths.
const ORDINARY: (u64, u64) = (1000, 10_000);
const SPIKE: (u64, u64) = (20_000, 50_000);

pub(super) struct Devices {
    slots: TimeSlots,
    random: Random,
    devices: u64,
}

impl Devices {
    pub(super) fn new(options: &Options, timeline: &Timeline) -> Self {
        Self {
            slots: TimeSlots::new(options, timeline),
            random: Random::new(Purpose::Events, &[options.seed]),
            devices: options.devices.unwrap_or(DEFAULT_DEVICES),
        }
    }
}

impl Model for Devices {
    fn next(&mut self, json: &mut Json) -> Event {
        let time = self.slots.next();
        let (status, spikes) = *pick(STATUSES, self.random.bits());
        let (least, greatest) = if self.random.chance(spikes) { SPIKE } else { ORDINARY };
        json.open()
            .time("timestamp", time)
            .label("device_id", "D", 1 + self.random.below(self.devices), 3)
            .text("status", status)
            .decimal("value", least + self.random.below(greatest - least + 1), 2)
            .close();
        Event { stream: 0, time }
    }
}
