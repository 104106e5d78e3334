//! Intervals and back-off. Both are told the time, and read no clock.

use std::time::Duration;

use tidemark_core::{EventTime, Span};

/// Something that is done at most once a period.
#[derive(Debug)]
pub struct Every {
    period: Span,
    last: EventTime,
}

impl Every {
    /// The first time is due at once.
    pub fn new(period: Span) -> Self {
        Self { period, last: EventTime::MIN }
    }

    /// How long until the next time. If the clock has been set back, the next time is now.
    pub fn remaining(&self, now: EventTime) -> Span {
        if now < self.last { Span::ZERO } else { (self.last + self.period - now).max(Span::ZERO) }
    }

    pub fn is_due(&self, now: EventTime) -> bool {
        self.remaining(now) == Span::ZERO
    }

    pub fn done(&mut self, now: EventTime) {
        self.last = now;
    }

    /// Whether the next time has come. If so, a new period starts.
    pub fn tick(&mut self, now: EventTime) -> bool {
        let due = self.is_due(now);
        if due {
            self.done(now);
        }
        due
    }
}

/// Pauses that double from a tenth of a second to five seconds.
#[derive(Debug, Default)]
pub struct Backoff {
    failures: u32,
}

impl Backoff {
    const FIRST: Duration = Duration::from_millis(100);
    const LONGEST: Duration = Duration::from_secs(5);

    /// Notes a failure, and gives the pause to make.
    pub fn fail(&mut self) -> Duration {
        self.failures += 1;
        (Self::FIRST * (1 << (self.failures - 1).min(10))).min(Self::LONGEST)
    }

    pub fn reset(&mut self) {
        self.failures = 0;
    }
}
