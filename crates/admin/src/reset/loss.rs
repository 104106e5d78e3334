//! From what event time an input, or the rows that a job makes of it, are whole.

use tidemark_core::EventTime;

/// What is missing from an input. Evidence from topics, positions and tables all comes down to these times.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Loss {
    /// Events before this time may be gone. So are the rows that they shape, which for a join or a session are later.
    pub lost_before: EventTime,
    /// The same, where the jobs stopped at the loss. No stored row from this time on depends on what is gone.
    pub stopped_before: EventTime,
    /// Something is gone, even if neither time says what.
    pub is_partial: bool,
}

impl Loss {
    pub const NONE: Self =
        Self { lost_before: EventTime::MIN, stopped_before: EventTime::MIN, is_partial: false };
    pub const UNDATED: Self = Self { is_partial: true, ..Self::NONE };

    pub fn lost_before(time: EventTime) -> Self {
        Self { lost_before: time, ..Self::UNDATED }
    }

    pub fn stopped_before(time: EventTime) -> Self {
        Self { stopped_before: time, ..Self::UNDATED }
    }

    pub fn and(self, other: Self) -> Self {
        Self {
            lost_before: self.lost_before.max(other.lost_before),
            stopped_before: self.stopped_before.max(other.stopped_before),
            is_partial: self.is_partial || other.is_partial,
        }
    }
}
