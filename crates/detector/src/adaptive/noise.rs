//! How far a value is from its forecast, in units of the series' own noise.

use crate::stored::stored;

/// Stands in for zero under a division.
pub const TINY: f64 = 1e-30;
/// The spread is never less than this share of the forecast.
const LEAST_SHARE: f64 = 0.002;
/// The spread is averaged over about this many rows, in two averages, and the greater counts: so it widens
/// fast and narrows slowly.
const SPREAD_ROWS: [f64; 2] = [100.0, 500.0];

/// How many rows an average of errors spans. A young average spans fewer, so that it forgets its first rows,
/// which had no season to go by.
pub fn memory(rows: f64, span: f64) -> f64 {
    rows.min(16.0).max(rows / 3.0).min(span)
}

/// What kind of number the series has held so far.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Noise {
    /// The magnitude of the lowest negative value.
    depth: f64,
    /// Whether a value times its trials was ever not a whole number.
    fractional: bool,
    /// Whether a value has ever been anything but successes out of trials.
    unbounded: bool,
    /// The usual magnitude of a value.
    size: f64,
    /// The usual number of trials.
    pub trials: f64,
    variances: [f64; 2],
}

stored!(Noise { depth, fractional, unbounded, size, trials, variances });

impl Noise {
    pub fn classify(&mut self, value: f64, trials: Option<f64>) {
        let total = value * trials.unwrap_or(1.0);
        self.depth = self.depth.max(-value);
        self.fractional |= (total - total.round()).abs() > 1e-6 || (total != 0.0 && total.abs() < 0.5);
        self.unbounded |= trials.is_none() || !(0.0..=1.0).contains(&value);
    }

    pub fn learn_size(&mut self, value: f64, trials: f64, rows: f64) {
        self.size += (value.abs() - self.size) / rows.min(1000.0);
        self.trials += (trials - self.trials) / rows.min(50.0);
    }

    pub fn learn_spread(&mut self, deviance: f64, rows: f64) {
        for (variance, span) in self.variances.iter_mut().zip(SPREAD_ROWS) {
            *variance += (deviance * deviance - *variance) / memory(rows, span);
        }
    }

    pub fn is_signed(&self) -> bool {
        self.depth > 0.0
    }

    fn is_proportion(&self) -> bool {
        !self.unbounded && !self.fractional
    }

    /// Seasons add to values below this, and multiply those above it.
    pub fn knee(&self) -> f64 {
        (0.1 * self.size).max(2.0 * self.depth).max(TINY)
    }

    /// A level, moved off the ends of the range, where any other value would be infinitely surprising.
    pub fn plausible(&self, level: f64) -> f64 {
        let margin = if self.fractional { (0.02 * self.size).max(TINY) } else { 0.1 / self.trials.max(1.0) };
        match (self.is_signed(), self.is_proportion()) {
            (true, _) => level,
            (_, true) => level.min(1.0 - margin).max(margin),
            _ => level.max(margin),
        }
    }

    /// The signed root of the deviance: binomial for a proportion, Poisson for anything else that is never
    /// negative. Unlike a plain difference it is near normal even for a handful of events.
    pub fn deviance(&self, value: f64, level: f64, trials: f64) -> f64 {
        if self.is_signed() || value < 0.0 {
            return (value - level) / self.unit(level) * trials.sqrt();
        }
        let term = |seen: f64, due: f64| if seen > 0.0 { seen * (seen / due).ln() - seen + due } else { due };
        let mut due = self.plausible(level);
        // Moving the level off the end of the range must make no value more surprising.
        if (value - level) * (value - due) <= 0.0 {
            return 0.0;
        } else if (value - level).abs() < (value - due).abs() {
            due = level;
        }
        let failures = if self.is_proportion() { term(1.0 - value, (1.0 - due).max(TINY)) } else { 0.0 };
        (2.0 * trials * (term(value, due) + failures).max(0.0)).sqrt().copysign(value - due)
    }

    /// The standard deviation of the deviance.
    pub fn spread(&self, level: f64) -> f64 {
        let unit = self.unit(level);
        // Chance alone gives a proportion this much, and a count cannot move by less than one.
        let grain = match (self.is_proportion(), self.fractional) {
            (true, _) => 1.0,
            (_, false) => (1.0 / unit / self.trials.sqrt()).min(1.0),
            _ => TINY,
        };
        let trifle = LEAST_SHARE * level.abs() / unit * self.trials.sqrt();
        self.variances[0].max(self.variances[1]).sqrt().max(grain).max(trifle)
    }

    pub fn z(&self, value: f64, level: f64, trials: f64) -> f64 {
        self.deviance(value, level, trials) / self.spread(level)
    }

    /// The value that would be `z` from the level, or the end of the range if none is so far.
    pub fn value_at(&self, z: f64, level: f64, trials: f64) -> f64 {
        let reach = z * self.spread(level) / trials.sqrt();
        if self.is_signed() {
            return level + reach;
        }
        let mut inner = self.plausible(level);
        let mut outer = match (z < 0.0, self.is_proportion()) {
            (true, _) => 0.0,
            (_, true) => 1.0,
            _ => (inner.sqrt() + reach).powi(2),
        };
        for _ in 0..40 {
            let middle = f64::midpoint(inner, outer);
            if self.z(middle, level, trials).abs() > z.abs() { outer = middle } else { inner = middle }
        }
        outer
    }

    fn unit(&self, level: f64) -> f64 {
        if self.is_signed() { 1.0 } else { self.plausible(level).sqrt() }
    }
}
