//! One row of a series, as the `adaptive` method takes it.

use crate::stored::stored;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Sample {
    /// In microseconds.
    pub(super) time: i64,
    pub(super) value: f64,
    pub(super) trials: Option<f64>,
}

stored!(Sample { time, value, trials });

impl Sample {
    /// Greater magnitudes count as this, so that no square overflows.
    pub(super) const MAX: f64 = 1e30;

    /// `trials` must be positive.
    pub fn new(time: i64, value: f64, trials: Option<f64>) -> Self {
        let trials = trials.map(|trials| trials.clamp(1.0 / Self::MAX, Self::MAX));
        Self { time, value: value.clamp(-Self::MAX, Self::MAX), trials }
    }

    pub(super) fn weight(&self) -> f64 {
        self.trials.unwrap_or(1.0)
    }
}
