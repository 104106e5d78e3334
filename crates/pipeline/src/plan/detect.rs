//! `[detect]`.

use tidemark_core::Span;

/// Its stream has `window_start`, `window_end`, the key columns of all its watches by name (null where a watch
/// has none of that name), `key`, `metric`, `method`, `value`, `expected`, `anomaly_type`, `anomaly_score`
/// and `is_anomaly`.
#[derive(Debug)]
pub struct Detect {
    pub watches: Vec<Watch>,
    /// One row for each input row and watch, not only anomalies.
    pub emit_all: bool,
}

/// Columns are those of its input.
#[derive(Debug)]
pub struct Watch {
    pub input: usize,
    /// For each column of the key: where it is in the input, and where in the output.
    pub key: Vec<(usize, usize)>,
    /// The columns `window_start` and `window_end`, if the stream has windows.
    pub window: Option<(usize, usize)>,
    /// How far apart its aggregate's windows start, if that is fixed.
    pub step: Option<Span>,
    /// What the `metric` column says.
    pub metric: String,
    /// The numeric column that is watched; the mean, for `window_zscore`.
    pub value: usize,
    /// Stands in for a window in which a known key has no row.
    pub missing: Option<f64>,
    pub method: Method,
}

#[derive(Debug)]
pub enum Method {
    WindowZscore { stddev: usize, min: usize, max: usize, threshold: f64 },
    Zscore { history: usize, threshold: f64 },
    Threshold { above: Option<f64>, below: Option<f64> },
    Adaptive { trials: Option<usize>, threshold: Option<f64> },
}
