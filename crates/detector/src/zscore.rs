//! The `zscore` method, for one key: its last rows, and their mean and spread.

use std::collections::VecDeque;

use tidemark_core::Fault;
use tidemark_core::codec::Reader;

use crate::stored::Stored;

/// Nothing is scored against fewer rows, unless `history` itself is shorter.
const WARM_UP_ROWS: usize = 8;
/// The spread is at least this share of the mean.
const LEAST_SHARE: f64 = 0.01;
/// Greater magnitudes count as this, so that no square overflows.
const MAX_VALUE: f64 = 1e150;

#[derive(Clone, Debug, Default, PartialEq)]
pub struct History(VecDeque<f64>);

impl History {
    pub fn learn(&mut self, value: f64, length: usize) {
        self.0.drain(..(self.0.len() + 1).saturating_sub(length.max(1)));
        self.0.push_back(value.clamp(-MAX_VALUE, MAX_VALUE));
    }

    /// The mean and the floored spread that `value` is held against. `None` during the warm-up.
    pub fn normal(&self, value: f64, length: usize, min_spread: Option<f64>) -> Option<(f64, f64)> {
        if self.0.len() < length.clamp(2, WARM_UP_ROWS) {
            return None;
        }
        let rows = self.0.len() as f64;
        let mean = self.0.iter().sum::<f64>() / rows;
        let variance = self.0.iter().map(|past| (past - mean).powi(2)).sum::<f64>() / (rows - 1.0);
        let floor = min_spread.unwrap_or_else(|| {
            // Whole numbers cannot move by less than 1, and a run of zeros gives no other scale.
            let is_whole = value.fract() == 0.0 && self.0.iter().all(|past| past.fract() == 0.0);
            let grain = if is_whole || (mean == 0.0 && variance == 0.0) { 1.0 } else { 0.0 };
            (LEAST_SHARE * mean.abs()).max(grain)
        });
        Some((mean, variance.sqrt().max(floor).max(f64::MIN_POSITIVE)))
    }
}

impl Stored for History {
    fn put(&self, out: &mut Vec<u8>) {
        Vec::from(self.0.clone()).put(out);
    }

    fn load(from: &mut Reader<'_>) -> Result<Self, Fault> {
        Ok(Self(Vec::load(from)?.into()))
    }
}
