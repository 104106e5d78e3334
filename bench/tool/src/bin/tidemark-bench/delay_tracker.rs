//! Turns the counts that a system publishes into a delay for each event.
//!
//! When a group's count reaches `n`, its first `n` events are readable.

use std::collections::HashMap;

use anyhow::{Context, ensure};
use serde::Deserialize;
use tidemark_core::{EventTime, Span};

/// An event, or a row of results.
#[derive(Deserialize)]
struct Row<'a> {
    window_start: Option<&'a str>,
    event_type: &'a str,
    country: &'a str,
    ad_format: &'a str,
    #[serde(default)]
    event_count: usize,
}

impl Row<'_> {
    fn group(&self, time: EventTime) -> (EventTime, String) {
        (time.floor(Span::minutes(1)), [self.event_type, self.country, self.ad_format].join(" "))
    }
}

#[derive(Default)]
struct Group {
    sent: Vec<EventTime>,
    counted: usize,
}

#[derive(Default)]
pub struct DelayTracker {
    groups: HashMap<(EventTime, String), Group>,
    uncounted: usize,
    /// When each counted event was due, and how long it took from then.
    delays: Vec<(EventTime, Span)>,
}

impl DelayTracker {
    /// `due` is the event's own time and its place in the schedule, however late it really went out.
    pub fn sent(&mut self, event: &[u8], due: EventTime) -> anyhow::Result<()> {
        let row: Row = serde_json::from_slice(event)?;
        self.groups.entry(row.group(due)).or_default().sent.push(due);
        self.uncounted += 1;
        Ok(())
    }

    pub fn saw(&mut self, result: &[u8], now: EventTime) -> anyhow::Result<()> {
        let row: Row = serde_json::from_slice(result)?;
        let start: jiff::Timestamp = row.window_start.context("a result has no window_start")?.parse()?;
        let group = self.groups.entry(row.group(EventTime(start.as_microsecond()))).or_default();
        let (count, sent) = (row.event_count, group.sent.len());
        ensure!(
            count <= sent,
            "{sent} events were sent, but the result is {}",
            String::from_utf8_lossy(result)
        );
        if count > group.counted {
            self.delays.extend(group.sent[group.counted..count].iter().map(|due| (*due, now - *due)));
            self.uncounted -= count - group.counted;
            group.counted = count;
        }
        Ok(())
    }

    pub fn uncounted(&self) -> usize {
        self.uncounted
    }

    /// The delays of the events that were due at `from` or later, shortest first.
    pub fn delays(&self, from: EventTime) -> Vec<Span> {
        let mut delays: Vec<_> =
            self.delays.iter().filter(|(due, _)| *due >= from).map(|each| each.1).collect();
        delays.sort_unstable();
        delays
    }
}

/// By nearest rank.
pub fn percentile(sorted: &[Span], percent: usize) -> Option<Span> {
    sorted.get((sorted.len() * percent).div_ceil(100).checked_sub(1)?).copied()
}

#[cfg(test)]
mod tests {
    use super::*;

    const US: &str = r#""event_type":"click","country":"US","ad_format":"banner""#;

    fn result(minute: u32, count: u32) -> Vec<u8> {
        format!(r#"{{"window_start":"1970-01-01T00:0{minute}:00Z",{US},"event_count":{count}}}"#).into()
    }

    fn tracker(millis: &[i64]) -> DelayTracker {
        let mut tracker = DelayTracker::default();
        for due in millis {
            tracker.sent(format!("{{{US}}}").as_bytes(), EventTime::from_millis(*due)).unwrap();
        }
        tracker
    }

    #[test]
    fn an_event_waits_for_the_first_count_that_includes_it() {
        let mut tracker = tracker(&[10, 20, 30, 60_000]);
        for (minute, count, now) in [(0, 2, 100), (0, 2, 500), (0, 1, 600), (1, 1, 60_005)] {
            tracker.saw(&result(minute, count), EventTime::from_millis(now)).unwrap();
        }
        assert_eq!(tracker.uncounted(), 1);
        assert_eq!(tracker.delays(EventTime::MIN), [5, 80, 90].map(Span::millis));
        assert_eq!(tracker.delays(EventTime::from_millis(20)), [5, 80].map(Span::millis));
    }

    #[test]
    fn a_count_of_more_than_was_sent_is_an_error() {
        assert!(tracker(&[10]).saw(&result(0, 2), EventTime(0)).is_err());
        assert!(tracker(&[10]).saw(&result(1, 1), EventTime(0)).is_err());
    }

    #[test]
    fn percentiles_are_by_nearest_rank() {
        let delays: Vec<_> = (1..=200).map(Span).collect();
        assert_eq!([50, 99].map(|percent| percentile(&delays, percent)), [Some(Span(100)), Some(Span(198))]);
        assert_eq!(percentile(&[], 50), None);
    }
}
