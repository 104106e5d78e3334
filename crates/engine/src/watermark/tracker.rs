//! Follows the watermark of one input partition, as its rows go by.

use tidemark_core::{EventTime, Span};
use tidemark_pipeline::Stream;

/// The watermark of one partition of one input.
#[derive(Clone, Copy, Debug)]
pub struct WatermarkTracker {
    /// The newest event time read. On a stream that another job makes, it is the watermark which that job gave.
    pub newest: EventTime,
    /// The last watermark that was sent to the merge step.
    pub sent: EventTime,
    /// How far the watermark trails `newest`. `None` when another job gives the watermark, so rows do not move it.
    pub delay: Option<Span>,
}

impl WatermarkTracker {
    /// For rows that move no watermark.
    pub const PASSIVE: Self = Self { newest: EventTime::MIN, sent: EventTime::MIN, delay: None };

    pub fn new(stream: &Stream) -> Self {
        Self { delay: stream.maker.is_none().then_some(stream.options.watermark), ..Self::PASSIVE }
    }

    pub fn watermark(&self) -> EventTime {
        self.newest - self.delay.unwrap_or_default()
    }

    /// Notes a row's event time. It moves the watermark no further than the clock, or than the Kafka timestamp of
    /// the row's record.
    #[inline]
    pub fn observe(
        &mut self,
        time: EventTime,
        timestamp: impl FnOnce() -> Option<EventTime>,
        now: EventTime,
    ) {
        if time > self.newest {
            self.newest = self.newest.max(time.min(now).min(timestamp().unwrap_or(now)));
        }
    }
}
