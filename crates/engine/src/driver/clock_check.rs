//! Holds a source's event times against the clock and against its records' Kafka timestamps.

use std::sync::Arc;

use tidemark_core::{EventTime, Span};
use tidemark_pipeline::Stream;

use super::origins::is_unusable;
use crate::commit::RowCounts;
use crate::records::EARLIEST_TIMESTAMP;
use crate::timer::Every;

/// Clocks differ by this much without anything being wrong.
const CLOCK_SKEW: Span = Span::seconds(5);

pub(super) struct ClockCheck {
    stream: Arc<Stream>,
    warning: Every,
    timestamp_warning: Every,
}

impl ClockCheck {
    pub fn new(stream: &Arc<Stream>) -> Self {
        let every_minute = || Every::new(Span::minutes(1));
        Self { stream: Arc::clone(stream), warning: every_minute(), timestamp_warning: every_minute() }
    }

    /// Warns of a Kafka timestamp that cannot be right. Checking one row of each run is enough to find such a
    /// producer.
    pub fn check_timestamp(&mut self, timestamp: EventTime, time: EventTime, now: EventTime) {
        let effect = match self.stream.time {
            None if timestamp < EARLIEST_TIMESTAMP => {
                "The stream has no `time`, so that is the row's event time"
            }
            Some(_) if is_unusable(timestamp, time) => "The watermark goes by the rows' own times instead",
            Some(_) if time - timestamp > Span::hours(1) && time <= now => {
                "The watermark never passes the records' timestamps, so windows close late"
            }
            _ => return,
        };
        if self.timestamp_warning.tick(now) {
            let cause = if timestamp < EARLIEST_TIMESTAMP {
                "write seconds in place of milliseconds"
            } else {
                "have a wrong clock"
            };
            tracing::warn!(
                "a record of stream {} has the Kafka timestamp {timestamp}, and its row's time is {time}; its \
                 producer may {cause}. {effect}",
                self.stream.name
            );
        }
    }

    #[cold]
    pub fn check_future(
        &mut self,
        time: EventTime,
        now: EventTime,
        row_counts: &mut RowCounts,
    ) -> Result<(), String> {
        let (stream, ahead) = (&self.stream, time - now);
        let field = stream.time.map_or("_timestamp", |field| &stream.schema[field].name);
        let unit = if ahead < Span::minutes(10) { Span::seconds(1) } else { Span::minutes(1) };
        let rounded = Span((ahead.0 + unit.0 / 2) / unit.0 * unit.0);
        let hint = format!(
            "if the producer writes local times with no zone, set `timezone` in [stream.{}]",
            stream.name
        );
        if ahead > stream.options.max_future.max(CLOCK_SKEW) {
            let limit = stream.options.max_future;
            return Err(format!(
                "field `{field}`: {time} is {rounded} ahead of the clock, beyond max_future ({limit}); {hint}"
            ));
        }
        if ahead > CLOCK_SKEW {
            row_counts.future += 1;
            if self.warning.tick(now) {
                tracing::warn!(
                    "a row's `{field}` is {time}, {rounded} ahead of the clock. It is counted, but {hint}"
                );
            }
        }
        Ok(())
    }
}
