//! `devices.toml`.

use serde_json::{Value, json};

use super::{Expected, HOUR, SECOND, expect, group, number, ratio, text, windows, with};

pub fn devices(readings: &[Value]) -> Vec<Expected> {
    let mut recount = Vec::new();
    let statuses = group(readings, |reading| text(reading, "status")).into_iter();
    recount.push(expect(
        "status_counts",
        &["status"],
        statuses.map(|(status, rows)| json!({ "status": status, "count": rows.len() })),
    ));
    let hours = windows(readings, "timestamp", (HOUR, HOUR), &["status"]).into_iter();
    recount.push(expect(
        "hourly",
        &["window_start", "status"],
        hours.map(|(hour, rows)| with(hour, json!({ "count": rows.len() }))),
    ));

    let key = &["window_start", "device_id"];
    let summaries = |size, slide| {
        let windows = windows(readings, "timestamp", (size * SECOND, slide * SECOND), &["device_id"]);
        windows.into_iter().map(|(window, rows)| (window, Summary::of(&rows)))
    };
    let processed = summaries(10, 5)
        .map(|(window, of)| with(window, json!({ "record_count": of.count, "avg_value": of.mean })));
    recount.push(expect("processed_data", key, processed));
    recount.push(expect("tumbling", key, summaries(10, 10).map(|(window, of)| with(window, of.columns()))));
    let sliding = summaries(30, 10)
        .map(|(window, of)| with(with(window, of.columns()), json!({ "stddev_value": of.stddev })));
    recount.push(expect("sliding", key, sliding));
    let alerts = summaries(30, 10).filter_map(|(window, of)| {
        let [high, low] = [of.max - of.mean, of.mean - of.min].map(|gap| gap / of.stddev.unwrap_or(0.001));
        let kind = if high >= low { "HIGH_VALUE" } else { "LOW_VALUE" };
        (high.max(low) > 2.0)
            .then(|| with(window, json!({ "anomaly_score": high.max(low), "anomaly_type": kind })))
    });
    recount.push(expect("device_alerts", key, alerts));
    recount
}

struct Summary {
    count: usize,
    mean: f64,
    stddev: Option<f64>,
    min: f64,
    max: f64,
}

impl Summary {
    fn of(readings: &[&Value]) -> Self {
        let (values, count) = (|| readings.iter().map(|reading| number(reading, "value")), readings.len());
        let mean = values().sum::<f64>() / count as f64;
        let stddev = ratio(values().map(|value| (value - mean).powi(2)).sum(), count - 1).map(f64::sqrt);
        Self {
            count,
            mean,
            stddev,
            min: values().fold(f64::MAX, f64::min),
            max: values().fold(f64::MIN, f64::max),
        }
    }

    fn columns(&self) -> Value {
        json!({ "count": self.count, "avg_value": self.mean, "min_value": self.min, "max_value": self.max })
    }
}
