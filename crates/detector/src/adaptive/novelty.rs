//! Whether a series is doing something that it has not done before.
//!
//! This needs no model of the noise, so it serves spiky and wandering series that no model fits. Seven
//! measures of the series, called views, each keep their own record high and low. A row is novel when two
//! views break their records.

use std::ops::Range;

use super::median::median;
use super::noise::TINY;
use super::peaks::Peaks;
use super::shapes::Shapes;
use crate::stored::stored;

const SKIPPED_ROWS: u64 = 16;
/// Records mean little until there are this many rows, and a whole day's rise and fall, behind them.
const WARM_UP_ROWS: u64 = 150;
const WARM_UP_MICROS: i64 = 86_400_000_000;
/// Failing a day, this many rows will do.
const AMPLE_ROWS: u64 = 10_000;
/// Young records are easily broken, so scores are divided by 1 + this / rows.
const YOUTH_ROWS: f64 = 30.0;
/// At these shares of its usual roughness a series is freezing. Below them it has been frozen for a while,
/// and scores nothing for that.
const FREEZING: Range<f64> = 0.02..0.25;
/// The rows that the moving averages span: three of the value, then its change from row to row, then its
/// distance from the seasonal baseline.
const SPANS: [f64; 5] = [4.0, 16.0, 64.0, 16.0, 12.0];

/// One way of looking at the series, with the highest and lowest it has been.
#[derive(Clone, Debug, Default, PartialEq)]
struct View {
    last: f64,
    centre: f64,
    /// The peaks of the measure, and of its negative.
    peaks: [Peaks; 2],
}

stored!(View { last, centre, peaks });

impl View {
    /// 1 at a record, and about 2 at twice as far from the centre; negative for a low. A measure that is on
    /// its way back scores 0, or a slow average would keep an incident open long after its end.
    fn observe(&mut self, measure: f64, rows: f64, fading: f64) -> f64 {
        let sign = if measure >= self.centre { 1.0 } else { -1.0 };
        let score = match self.peaks.each_ref().map(Peaks::record) {
            [Some(high), Some(low)] if sign * (measure - self.last) > 0.0 => {
                let record = if sign > 0.0 { high } else { low };
                // A share of the whole range keeps the short side of a skewed series from scoring too easily.
                let reach = 0.7 * (record - sign * self.centre) + 0.15 * (high + low);
                let least = (0.01 * self.centre.abs()).max(TINY);
                (1.0 + (sign * measure - record) / reach.max(least)).max(0.0) * sign
            }
            _ => 0.0,
        };
        for (peaks, sign) in self.peaks.iter_mut().zip([1.0, -1.0]) {
            peaks.learn(sign * measure, 2, sign * self.centre, fading);
        }
        self.centre += (measure - self.centre) / rows.min(1000.0);
        self.last = measure;
        score
    }
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Novelty {
    rows: u64,
    since: i64,
    /// The newest first.
    latest: [f64; 9],
    averages: [f64; 5],
    shapes: Shapes,
    views: [View; 7],
}

stored!(Novelty { rows, since, latest, averages, shapes, views });

impl Novelty {
    /// The second highest score among the views: above 1 when two have broken their records.
    pub fn observe(&mut self, time: i64, value: f64, baseline: f64, fading: f64) -> f64 {
        if self.rows == 0 {
            (self.since, self.latest) = (time, [value; 9]);
        }
        self.rows += 1;
        let rows = self.rows as f64;
        let inputs = [value, value, value, (value - self.latest[0]).abs(), value - baseline];
        for ((average, input), span) in self.averages.iter_mut().zip(inputs).zip(SPANS) {
            *average += (input - *average) / rows.min(span);
        }
        self.latest.rotate_right(1);
        self.latest[0] = value;
        // The first averages rest on too few rows, and would set records of their own.
        if self.rows <= SKIPPED_ROWS {
            return 0.0;
        }

        let [brief, medium, long, roughness, departure] = self.averages;
        let middle = median(&mut { self.latest });
        // Roots keep the tallest spikes from being all that a distance sees.
        let point =
            [value, brief, medium, middle, roughness].map(|part| part.abs().sqrt().copysign(part) as f32);
        let strangeness = self.shapes.observe(point, self.rows);
        let measures = [value, middle, medium, long, roughness, departure, strangeness];

        let mut scores = [0.0; 7];
        for ((score, view), measure) in scores.iter_mut().zip(&mut self.views).zip(measures) {
            *score = view.observe(measure, rows - SKIPPED_ROWS as f64, fading);
        }
        // A record low in the distance from known shapes is no anomaly.
        scores[6] = scores[6].max(0.0);
        // A series that freezes shows in its roughness alone.
        let is_freezing = FREEZING.contains(&(roughness / self.views[4].centre));
        let stillness = if is_freezing { -scores[4] } else { 0.0 };
        scores.sort_by(|left, right| right.abs().total_cmp(&left.abs()));
        let has_seen_a_day = time.saturating_sub(self.since) >= WARM_UP_MICROS || self.rows >= AMPLE_ROWS;
        if self.rows >= WARM_UP_ROWS && has_seen_a_day {
            scores[1].abs().max(stillness) / (1.0 + YOUTH_ROWS / rows)
        } else {
            0.0
        }
    }
}
