//! The highest that a measure has been, on separate occasions. This is what "unusual" is judged against.

use crate::stored::stored;

/// A peak is over when nothing has topped it for this many rows.
const OCCASION_ROWS: u64 = 30;
/// Topping it by less than this share does not count.
const LEAST_GAIN: f64 = 0.002;
/// A peak fades by half in this many rows, or in this many microseconds if that is longer.
const HALF_LIFE_ROWS: f64 = 6000.0;
const HALF_LIFE_MICROS: f64 = 21.0 * 86_400e6;

/// The share by which peaks fade with each row, when rows are `step` microseconds apart.
pub fn fading(step: f64) -> f64 {
    std::f64::consts::LN_2 * (step / HALF_LIFE_MICROS).clamp(1e-6, 1.0 / HALF_LIFE_ROWS)
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Peaks {
    /// The highest first.
    past: Vec<f64>,
    /// The peak of the present occasion, and the rows since, itself included.
    open: f64,
    age: u64,
}

stored!(Peaks { past, open, age });

impl Peaks {
    /// Keeps the `keep` highest, each fading towards `rest`.
    pub fn learn(&mut self, value: f64, keep: usize, rest: f64, fading: f64) {
        self.past.iter_mut().for_each(|peak| *peak += (rest - *peak) * fading);
        if self.age == 0 || value > self.open {
            // An average that creeps towards a constant would otherwise never be past its peak.
            if value - self.open > LEAST_GAIN * (self.open - rest).abs() {
                self.age = 0;
            }
            self.open = value;
        }
        self.age += 1;
        if self.age >= OCCASION_ROWS {
            self.past.insert(self.past.partition_point(|peak| *peak > self.open), self.open);
            self.past.truncate(keep);
            self.age = 0;
        }
    }

    pub fn cap(&mut self, most: f64) {
        self.past.iter_mut().for_each(|peak| *peak = peak.min(most));
    }

    /// The height that has been reached on `times` past occasions.
    pub fn reached(&self, times: usize) -> Option<f64> {
        self.past.get(times - 1).copied()
    }

    /// The mean of the two highest. The present occasion counts once it is clearly past its peak.
    pub fn record(&self) -> Option<f64> {
        let first = self.reached(1)?;
        let second = self.reached(2).unwrap_or(first);
        Some(f64::midpoint(first, if self.age > 3 { second.max(self.open) } else { second }))
    }
}
