//! How large a step's commits may be.
//!
//! Kafka aborts a transaction that outlasts `transaction.timeout.ms`, and the same commit would fail again for
//! ever. So commits shrink when the broker is slow, as under a quota, and grow back when it is quick.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicI64, AtomicUsize};

use tidemark_core::{EventTime, Span};
use tidemark_pipeline::Kafka;

/// Transactions are short, and one that a dead copy left open holds up its readers until this passes.
pub const TRANSACTION_TIMEOUT: Span = Span::seconds(15);

/// `transaction.timeout.ms`, as the pipeline file gives it or by default.
pub fn transaction_timeout(kafka: &Kafka) -> Span {
    let given = kafka.properties.iter().find(|(name, _)| *name == "transaction.timeout.ms");
    let millis = given.and_then(|(_, millis)| millis.expose().parse::<i32>().ok());
    millis.map_or(TRANSACTION_TIMEOUT, |millis| Span::millis(millis.into()))
}

/// After this long with no slow commit, even commits that are not full raise the limit.
const CALM: Span = Span::minutes(5);

/// The bytes that a commit may have. It is kept when its step starts again, so a commit that timed out is not
/// repeated at the same size.
#[derive(Debug)]
pub struct CommitBudget {
    bytes: AtomicUsize,
    /// An upper bound on `bytes`, with which the simulation makes commits very small.
    cap: usize,
    last_slow: AtomicI64,
    timeout: Span,
}

impl CommitBudget {
    pub const MOST: usize = 16 << 20;
    pub const LEAST: usize = 64 << 10;

    pub fn new(kafka: &Kafka) -> Self {
        Self {
            bytes: Self::MOST.into(),
            cap: Self::MOST,
            last_slow: 0.into(),
            timeout: transaction_timeout(kafka),
        }
    }

    pub fn capped(self, cap: usize) -> Self {
        Self { cap: cap.max(1), ..self }
    }

    /// A step commits early once this much waits to be written.
    pub fn bytes(&self) -> usize {
        self.bytes.load(Relaxed).min(self.cap)
    }

    pub fn is_reduced(&self) -> bool {
        self.bytes() < Self::MOST
    }

    /// Whether slow commits have lowered it.
    pub fn has_shrunk(&self) -> bool {
        self.bytes() < self.cap
    }

    /// Scales `most` down by as much as the budget has shrunk, to no less than 1.
    pub fn share_of(&self, most: usize) -> usize {
        ((most as u64 * self.bytes() as u64 / Self::MOST as u64) as usize).max(1)
    }

    /// Aims at commits that take a third of the time-out.
    pub fn committed(&self, bytes: usize, took: Span, now: EventTime) {
        let (limit, aim) = (self.bytes(), self.timeout.0 / 3);
        if took.0 > aim {
            self.shrink(bytes, aim as f64 / took.0 as f64, now);
            return;
        }
        let is_calm = took.0 < aim / 3 && now - EventTime(self.last_slow.load(Relaxed)) > CALM;
        if is_calm || bytes >= limit / 2 {
            // Any time to spare counts. On a busy cluster the round trips take most of it, whatever the size.
            let fitting =
                if is_calm { usize::MAX } else { (bytes as f64 * aim as f64 / took.0 as f64) as usize };
            self.bytes.store(fitting.clamp(limit, limit + limit / 2).min(Self::MOST), Relaxed);
        }
    }

    /// Notes a failed commit. Says whether its size was the likely cause, so that only a smaller one is worth
    /// trying.
    pub fn failed(&self, bytes: usize, took: Span, now: EventTime) -> bool {
        // It is unknown how much was written, and each further time-out wastes seconds, so the budget is cut
        // deeply.
        took.0 > self.timeout.0 / 2 && self.shrink(bytes, 1.0 / 16.0, now)
    }

    fn shrink(&self, bytes: usize, factor: f64, now: EventTime) -> bool {
        // The time that a small commit takes says nothing about size.
        let is_large = bytes > Self::LEAST;
        if is_large {
            let fitting = (bytes.min(self.bytes()) as f64 * factor) as usize;
            self.bytes.store(fitting.max(Self::LEAST), Relaxed);
            self.last_slow.store(now.0, Relaxed);
        }
        is_large
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn budget() -> CommitBudget {
        CommitBudget {
            bytes: CommitBudget::MOST.into(),
            cap: CommitBudget::MOST,
            last_slow: 0.into(),
            timeout: TRANSACTION_TIMEOUT,
        }
    }

    /// Writes full commits at this rate, and gives the number that timed out.
    fn write(budget: &CommitBudget, bytes_a_second: usize, commits: usize) -> usize {
        write_with_delay(budget, Span::ZERO, bytes_a_second, commits)
    }

    fn write_with_delay(budget: &CommitBudget, delay: Span, bytes_a_second: usize, commits: usize) -> usize {
        let times_out = |_: &usize| {
            let (bytes, now) = (budget.bytes(), EventTime(0));
            let took = Span(delay.0 + (bytes * 1_000_000 / bytes_a_second) as i64);
            if took < TRANSACTION_TIMEOUT {
                budget.committed(bytes, took, now);
            }
            took >= TRANSACTION_TIMEOUT && budget.failed(bytes, TRANSACTION_TIMEOUT, now)
        };
        (0..commits).filter(times_out).count()
    }

    #[test]
    fn commits_shrink_to_what_the_broker_takes_and_grow_back() {
        let budget = budget();
        assert_eq!(write(&budget, 256_000, 50), 1);
        assert_eq!(write(&budget, 10_000, 50), 1);
        assert_eq!(budget.bytes(), CommitBudget::LEAST);
        assert_eq!(write(&budget, 100_000_000, 15), 0);
        assert_eq!(budget.bytes(), CommitBudget::MOST);
    }

    #[test]
    fn they_grow_back_when_round_trips_take_most_of_the_time() {
        let budget = budget();
        write(&budget, 10_000, 5);
        assert_eq!(budget.bytes(), CommitBudget::LEAST);
        // Of the 5 s that a commit may take, 3 s are left for its bytes.
        assert_eq!(write_with_delay(&budget, Span::seconds(2), 256_000, 20), 0);
        assert!((700_000..=768_000).contains(&budget.bytes()), "{}", budget.bytes());
    }

    #[test]
    fn a_quick_failure_or_a_small_commit_changes_nothing() {
        let budget = budget();
        assert!(!budget.failed(CommitBudget::MOST, Span::seconds(1), EventTime(0)));
        assert!(!budget.failed(1000, Span::seconds(20), EventTime(0)));
        assert!(!budget.is_reduced());
    }
}
