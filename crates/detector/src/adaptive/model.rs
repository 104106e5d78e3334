//! Scores a row by its forecast and its novelty, and learns how surprising the series usually is.

use std::ops::Range;

use super::forecast::{Forecast, Surprise, WARM_UP_ROWS};
use super::novelty::Novelty;
use super::peaks::{Peaks, fading};
use super::sample::Sample;
use crate::stored::stored;

/// The default score above which a row is anomalous. On well-behaved noise, scores are standard deviations.
pub const THRESHOLD: f64 = 4.6;
/// A surprise of a size that has come on this many occasions is a *trait*: something that the series normally
/// does. One that has come less often is still an incident.
const TRAIT_OCCASIONS: usize = 4;
/// Normal noise has traits of up to this many standard deviations.
const NORMAL_TRAIT: f64 = 3.5;
/// For each standard deviation that a series' traits go beyond that, an alert takes this many more.
const TRAIT_MARGIN: f64 = 2.2;
/// When a season proves itself, traits are cut to this. Whatever was above it is put down to the season.
const UNEXPLAINED_TRAIT: f64 = 6.0;
/// The novelty that raises an alert: in a wild series, and in a tame one, whose noise the forecast describes
/// well.
const RECORD_MARGINS: (f64, f64) = (1.15, 1.55);
/// A series is wild if its traits reach the first of these, and tame if they stay under the second.
const WILD_AND_TAME: (f64, f64) = (5.5, 4.0);
/// Novelty is ignored this many rows after an alarm. Its slow averages are still taking the alarm's rows in,
/// and would break their records for the same incident.
const ECHO_ROWS: Range<u64> = 10..100;
/// Novelty is also ignored for this many rows after a change of level, while those averages catch up.
const NEW_LEVEL_ROWS: u64 = 240;

/// Which test gave the score.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Cause {
    Single,
    Pooled,
    Novel,
}

#[derive(Clone, Copy, Debug)]
pub struct Judgement {
    pub score: f64,
    pub cause: Cause,
    pub is_high: bool,
    surprise: Surprise,
    /// The standard deviations to a point of score, for a high and a low row.
    scales: [f64; 2],
    trials: f64,
}

impl Judgement {
    pub fn expected(&self) -> f64 {
        self.surprise.expected
    }

    /// Whether a new level was accepted within the last `rows`.
    pub fn has_settled_within(&self, rows: u64) -> bool {
        self.surprise.settled_for.is_some_and(|since| since <= rows)
    }

    /// The lowest and highest value that would not, by itself, have scored more than `threshold`.
    pub fn range(&self, threshold: f64) -> (f64, f64) {
        let Surprise { noise, expected, allowance, .. } = self.surprise;
        let end = |scale: f64| noise.value_at(threshold * scale * allowance, expected, self.trials);
        (end(-self.scales[1]).min(expected), end(self.scales[0]).max(expected))
    }

    fn consider(&mut self, score: f64, cause: Cause, is_high: bool) {
        if score > self.score {
            (self.score, self.cause, self.is_high) = (score, cause, is_high);
        }
    }
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Adaptive {
    /// The rows of the warm-up, until there is a forecast.
    first: Vec<Sample>,
    forecast: Option<Forecast>,
    /// The peaks of single and of pooled surprises, each high and low.
    surprises: [[Peaks; 2]; 2],
    novelty: Novelty,
    /// The last row that scored over [`THRESHOLD`].
    last_alarm: Option<u64>,
}

stored!(Adaptive { first, forecast, surprises, novelty, last_alarm });

impl Adaptive {
    /// Judges a row, then learns from it. `None` during the warm-up.
    pub fn observe(&mut self, sample: Sample) -> Option<Judgement> {
        let Some(forecast) = &mut self.forecast else {
            self.first.push(sample);
            if self.first.len() >= WARM_UP_ROWS {
                self.forecast = Some(Forecast::from_first(&std::mem::take(&mut self.first)));
            }
            return None;
        };
        let surprise = forecast.observe(sample);
        let (row, fading) = (forecast.rows, fading(forecast.step));
        if surprise.has_new_season {
            self.surprises.as_flattened_mut().iter_mut().for_each(|peaks| peaks.cap(UNEXPLAINED_TRAIT));
        }
        let mut judgement = self.judge_single(sample, surprise);
        let is_high = surprise.pooled > 0.0;
        let pooled = surprise.pooled.abs() / scale(&self.surprises[1][usize::from(!is_high)]);
        // One extreme row raises the pooled score too, but the alert should name that row as the cause.
        let cause = if judgement.score > THRESHOLD { Cause::Single } else { Cause::Pooled };
        judgement.consider(pooled, cause, is_high);

        // The records of a ratio would be set by the rows with the fewest trials.
        if sample.trials.is_none() {
            let novelty = self.novelty.observe(sample.time, sample.value, surprise.baseline, fading);
            let cause = if judgement.score > THRESHOLD { judgement.cause } else { Cause::Novel };
            let is_echo = self.last_alarm.is_some_and(|alarm| ECHO_ROWS.contains(&row.saturating_sub(alarm)));
            if !is_echo && !judgement.has_settled_within(NEW_LEVEL_ROWS) {
                judgement.consider(THRESHOLD * novelty / self.record_margin(), cause, judgement.is_high);
            }
        }
        if judgement.score > THRESHOLD {
            self.last_alarm = Some(row);
        }
        for (peaks, z) in self.surprises.iter_mut().zip([surprise.single, surprise.pooled]) {
            peaks[0].learn(z, TRAIT_OCCASIONS, 0.0, fading);
            peaks[1].learn(-z, TRAIT_OCCASIONS, 0.0, fading);
        }
        Some(judgement)
    }

    /// Judges a row that may yet change, by itself, and learns nothing.
    pub fn preview(&self, sample: Sample) -> Option<Judgement> {
        Some(self.judge_single(sample, self.forecast.clone()?.observe(sample)))
    }

    fn judge_single(&self, sample: Sample, surprise: Surprise) -> Judgement {
        let scales = self.surprises[0].each_ref().map(scale);
        let score = surprise.single.abs() / scales[usize::from(surprise.single < 0.0)];
        let is_high = sample.value >= surprise.expected;
        Judgement { score, cause: Cause::Single, is_high, surprise, scales, trials: sample.weight() }
    }

    fn record_margin(&self) -> f64 {
        let ((wild, tame), (least, most)) = (WILD_AND_TAME, RECORD_MARGINS);
        let usual = self.surprises[0].iter().filter_map(|peaks| peaks.reached(TRAIT_OCCASIONS));
        let tameness = ((wild - usual.fold(0.0, f64::max)) / (wild - tame)).clamp(0.0, 1.0);
        least + (most - least) * tameness
    }
}

/// The standard deviations to a point of score: 1, or more for a series that is often surprising.
fn scale(peaks: &Peaks) -> f64 {
    let excess = peaks.reached(TRAIT_OCCASIONS).map_or(0.0, |usual| (usual - NORMAL_TRAIT).max(0.0));
    1.0 + TRAIT_MARGIN * excess / THRESHOLD
}
