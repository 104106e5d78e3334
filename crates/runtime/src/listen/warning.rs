//! A warning that clients can cause at will, and so must not be able to flood the log with.

use std::fmt::Display;
use std::sync::Mutex;
use std::time::{Duration, Instant};

use tidemark_core::sync::lock;

const PERIOD: Duration = Duration::from_secs(60);

/// Logs at most one line a minute. Each line says how many were left out before it.
#[derive(Debug, Default)]
pub struct RateLimitedWarning(Mutex<Option<LastLine>>);

#[derive(Debug)]
struct LastLine {
    time: Instant,
    left_out_since: u64,
}

impl RateLimitedWarning {
    pub fn log(&self, message: impl Display) {
        match self.due(Instant::now()) {
            None => {}
            Some(0) => tracing::warn!("{message}"),
            Some(left_out) => tracing::warn!("{message} (and {left_out} more since the last such warning)"),
        }
    }

    /// If a line is due, the number of those left out since the last one.
    fn due(&self, now: Instant) -> Option<u64> {
        match &mut *lock(&self.0) {
            Some(last) if now - last.time < PERIOD => {
                last.left_out_since += 1;
                None
            }
            last => {
                let before = last.replace(LastLine { time: now, left_out_since: 0 });
                Some(before.map_or(0, |before| before.left_out_since))
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_line_a_minute_counts_those_left_out() {
        let (warning, start) = (RateLimitedWarning::default(), Instant::now());
        let due = [0, 1, 59, 60, 61, 500].map(|seconds| warning.due(start + Duration::from_secs(seconds)));
        assert_eq!(due, [Some(0), None, None, Some(2), None, Some(1)]);
    }
}
