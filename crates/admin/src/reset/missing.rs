//! Estimates the event times of missing records from the records around them.

use std::time::SystemTime;

use tidemark_core::{EventTime, Span};
use tidemark_engine::records::Offset;
use tidemark_pipeline::Stream;

use super::scan::Seen;

/// The longest run of late rows that can be told from the rows around it.
const MAX_STRAGGLERS: usize = 5;

/// Whether this record can be the one that gave a partition its newest time. That is the record's event time, or
/// its timestamp or the clock if either was earlier.
pub(super) fn gave(seen: Seen, newest: EventTime) -> bool {
    // Only the clock has microseconds as a rule.
    let was_ahead =
        |time: EventTime| newest.0 % 1000 != 0 && (newest..newest + Span::minutes(5)).contains(&time);
    let capped = seen.time.map(|time| time.min(seen.written.unwrap_or(time)));
    seen.time == Some(newest) || seen.written == Some(newest) || capped.is_some_and(was_ahead)
}

/// The latest event time that a record before this one can have had, if this one was on time.
fn bound(stream: &Stream, seen: Seen) -> Option<EventTime> {
    match seen.time.filter(|_| stream.is_declared() && stream.time.is_some()) {
        // A row that is on time trails those before it by no more than the watermark's delay.
        Some(time) => Some(time + stream.options.watermark),
        // A job's rows are in no order of time, but none is later than the moment it was written.
        None => seen.written,
    }
}

/// The latest event time that a record before these can have had.
pub(super) fn newest_before(stream: &Stream, head: &[Seen]) -> Option<EventTime> {
    let readable: Vec<_> =
        head.iter().filter(|seen| seen.time.is_some()).filter_map(|seen| bound(stream, *seen)).collect();
    let on_time = first_on_time(&readable, stream.options.watermark);
    readable.get(on_time).copied().or_else(|| head.first()?.written)
}

/// Skips the first few times if they lie far before all that follow, as late rows do.
fn first_on_time(times: &[EventTime], delay: Span) -> usize {
    let newest = times.iter().scan(EventTime::MIN, |newest, time| {
        *newest = (*newest).max(*time);
        Some(*newest)
    });
    let steps: Vec<Span> = newest.collect::<Vec<_>>().windows(2).map(|pair| pair[1] - pair[0]).collect();
    let is_leap = |&at: &usize| {
        let usual = steps[at + 1..].iter().max();
        steps[at] > delay + Span::minutes(1) && usual.is_some_and(|usual| steps[at].0 / 4 > usual.0)
    };
    (0..steps.len().min(MAX_STRAGGLERS)).rfind(is_leap).map_or(0, |at| at + 1)
}

/// Finds the missing offsets of one partition, as its records go by.
pub(super) struct Gaps {
    expected: Offset,
    newest: EventTime,
    /// The latest event time that a record at a missing offset can have had.
    pub newest_missing: Option<EventTime>,
    /// How many records lie before the job's position.
    pub read: u64,
}

impl Gaps {
    pub fn new(first: Offset) -> Self {
        Self { expected: first, newest: EventTime::MIN, newest_missing: None, read: 0 }
    }

    pub fn see(&mut self, stream: &Stream, seen: Seen, is_read: bool) {
        self.newest = self.newest.max(bound(stream, seen).unwrap_or_else(|| SystemTime::now().into()));
        if seen.offset > self.expected {
            self.newest_missing = Some(self.newest);
        }
        self.expected = seen.offset.next();
        self.read += u64::from(is_read);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn late_rows_at_the_head_are_told_from_sparse_ones() {
        let first = |seconds: &[i64]| {
            let times: Vec<_> = seconds.iter().map(|second| EventTime(second * 1_000_000)).collect();
            first_on_time(&times, Span::seconds(5))
        };
        assert_eq!(first(&[]), 0);
        assert_eq!(first(&[0, 20, 40, 60]), 0);
        assert_eq!(first(&[0, 3600, 7200, 10_800]), 0);
        assert_eq!(first(&[0, 3600, 3620, 3640]), 1);
        assert_eq!(first(&[0, 1800, 1700, 3600, 3620, 3610]), 3);
    }
}
