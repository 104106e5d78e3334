//! When a record goes out.

use std::time::Duration;

use tidemark_core::{EventTime, Span};
use tidemark_runtime::now;

/// Shorter sleeps cost more in wake-ups than they gain in punctuality.
const SHORTEST_SLEEP: Span = Span::millis(1);

/// Holds each record until the clock reaches its time. The schedule is fixed: history, and whatever a
/// stall has delayed, goes out at full speed.
pub(crate) struct Throttle {
    /// The last reading of the clock. A record that is due by then goes out without another reading.
    reached: EventTime,
}

impl Throttle {
    pub(crate) fn new(fast: bool) -> Self {
        Self { reached: if fast { EventTime::MAX } else { EventTime::MIN } }
    }

    /// How long to sleep before asking again, or `None` once the record is due.
    pub(crate) fn wait(&mut self, due: EventTime) -> Option<Duration> {
        if due > self.reached {
            self.reached = now();
        }
        (due > self.reached).then(|| (due - self.reached).max(SHORTEST_SLEEP).to_duration())
    }
}
