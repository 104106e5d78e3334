//! The result is that of a plain pass over the sorted rows, for any batching, partitioning, disorder and crashes.

use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

use super::*;

const HOSTS: [&str; 3] = ["a", "b", "c"];

/// Second, host and value, in order of time. Hosts pause now and then, and have spikes.
fn points(rng: &mut SmallRng) -> Vec<(i64, &'static str, f64)> {
    let mut points = Vec::new();
    for second in (0..5400).step_by(20) {
        for (index, host) in (0..).zip(HOSTS) {
            let value = rng.random_range(50..150) * if rng.random_bool(0.02) { 20 } else { 1 };
            if (second / 200 + index) % 7 != 6 {
                points.push((second + index, host, f64::from(value)));
            }
        }
    }
    points
}

/// Sends the points to any partition, up to 25 s out of order, and restarts everything on the way.
fn scatter(detect: &str, points: &[(i64, &str, f64)], seed: u64) -> Vec<Value> {
    let (mut simulation, mut rng) = (simulate(detect, seed).with_faults(), SmallRng::seed_from_u64(seed));
    let mut shuffled = points.to_vec();
    shuffled.sort_by_cached_key(|(second, ..)| second + rng.random_range(0..25));
    for part in shuffled.chunks(points.len() / 4) {
        for (second, host, value) in part {
            simulation.send("points", rng.random_range(0..2), point(*second, host, *value));
        }
        simulation.run().unwrap();
    }
    simulation.finish().unwrap();
    assert_eq!(simulation.rows("late_events"), [""; 0], "seed {seed}");
    alerts(&simulation)
}

fn zscores(values: &[f64], history: usize) -> Vec<f64> {
    let score = |row: usize| {
        let past = &values[row.saturating_sub(history)..row];
        let (count, sum, squares) =
            (past.len() as f64, past.iter().sum::<f64>(), past.iter().map(|it| it * it));
        let spread = ((squares.sum::<f64>() - sum * sum / count) / (count - 1.0)).sqrt();
        if row < 8 {
            0.0
        } else {
            (values[row] - sum / count).abs() / spread.max(sum / count / 100.0).max(1.0)
        }
    };
    (0..values.len()).map(score).collect()
}

#[test]
fn zscores_equal_a_recount() {
    let watches = r#"emit = "all"
        watch = [{ from = "points", by = ["host"], metric = "value", method = "zscore", history = 12 },
                 { from = "minutes", metric = "total", method = "zscore", history = 12, missing = 0 }]"#;
    for seed in 0..2 {
        let points = points(&mut SmallRng::seed_from_u64(seed));
        let rows = scatter(watches, &points, seed);
        for host in HOSTS {
            let own = || points.iter().filter(|point| point.1 == host);
            let total = |minute| own().filter(|point| point.0 / 60 == minute).map(|point| point.2).sum();
            let series = [
                ("value", own().map(|point| point.2).collect::<Vec<_>>()),
                ("total", (0..90).map(total).collect()),
            ];
            for (metric, values) in series {
                let found: Vec<_> =
                    rows.iter().filter(|row| row["host"] == host && row["metric"] == metric).collect();
                assert_eq!(found.len(), values.len(), "seed {seed}: {metric} of {host}");
                for (row, score) in found.iter().zip(zscores(&values, 12)) {
                    assert!(
                        (row["anomaly_score"].as_f64().unwrap() - score).abs() < 1e-6,
                        "seed {seed}: {row}"
                    );
                    assert_eq!(row["is_anomaly"], score > 3.0, "seed {seed}: {row}");
                }
            }
        }
    }
}

#[test]
fn adaptive_gives_the_same_rows_as_an_undisturbed_run() {
    let watches = r#"emit = "all"
        watch = [{ from = "points", by = ["host"], metric = "value", method = "adaptive" },
                 { from = "minutes", metric = "total", method = "adaptive", missing = 0, forget = "2m" },
                 { from = "minutes", metric = "mean", method = "adaptive", trials = "most" }]"#;
    let sorted = |mut rows: Vec<Value>| {
        // On a plain stream an incident is named after its record's partition and offset.
        rows.iter_mut()
            .filter(|row| row["metric"] == "value")
            .for_each(|row| row["incident_id"] = Value::Null);
        rows.sort_by_cached_key(Value::to_string);
        rows
    };
    let points = points(&mut SmallRng::seed_from_u64(0));
    let mut calm = simulate(watches, 0);
    points.iter().for_each(|(second, host, value)| calm.send("points", 0, point(*second, host, *value)));
    calm.finish().unwrap();
    let expected = sorted(alerts(&calm));
    assert!(expected.iter().any(|row| row["status"] == "resolved"));
    for seed in 1..3 {
        assert!(sorted(scatter(watches, &points, seed)) == expected, "seed {seed}");
    }
}

#[test]
fn rows_of_one_time_keep_their_order_of_arrival() {
    let mut simulation =
        simulate("emit = 'all'\nwatch = [{ from = 'points', metric = 'value' }]", 1).with_faults();
    for (second, value) in [(20, 5.0), (10, 3.0), (20, 1.0), (10, 4.0), (20, 2.0)] {
        simulation.send("points", 0, point(second, "a", value));
        simulation.run().unwrap();
    }
    simulation.finish().unwrap();
    assert_eq!(brief(&alerts(&simulation), &["value"]), ["0 3.0", "0 4.0", "0 5.0", "0 1.0", "0 2.0"]);
}
