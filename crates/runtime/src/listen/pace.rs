//! Tells a client that is getting on from one that has stalled.

use std::time::{Duration, Instant};

/// How far a transfer has fallen behind a minimum rate.
///
/// The time of the last byte would not do, since a client can send one byte now and then for ever.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Pace {
    /// The bytes so far are enough for the time until here.
    covered_until: Instant,
}

impl Pace {
    pub const MIN_BYTES_PER_SECOND: usize = 8 << 10;
    /// A client that is this far behind has stalled, and may lose what others are waiting for.
    pub const STALL: Duration = Duration::from_secs(1);

    pub fn starting(at: Instant) -> Self {
        Self { covered_until: at }
    }

    /// Counts bytes against a rate. A burst can catch up, but saves no time for later.
    pub fn advance(&mut self, bytes: usize, bytes_per_second: usize, now: Instant) {
        let covered = Duration::from_secs_f64(bytes as f64 / bytes_per_second as f64);
        self.covered_until = now.min(self.covered_until + covered);
    }

    /// When it will be this far behind, if no more bytes come.
    pub fn behind_by(self, lag: Duration) -> Instant {
        self.covered_until + lag
    }

    pub fn has_stalled(self, now: Instant) -> bool {
        self.behind_by(Self::STALL) <= now
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_trickle_stalls_even_after_a_burst_and_a_steady_transfer_does_not() {
        let start = Instant::now();
        let stalls = |first: usize, each_tenth: usize| {
            let mut pace = Pace::starting(start);
            pace.advance(first, 1000, start);
            (1..=50).map(|tenths| start + Duration::from_millis(100 * tenths)).any(|now| {
                pace.advance(each_tenth, 1000, now);
                pace.has_stalled(now)
            })
        };
        assert_eq!([stalls(0, 1), stalls(1 << 30, 1), stalls(0, 100)], [true, true, false]);
    }
}
