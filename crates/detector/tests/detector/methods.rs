//! What each plain method says of known values.

use super::*;

const ZSCORE: &str = r#"watch = [{ from = "minutes", metric = "total", method = "zscore", threshold = 5 }]"#;

#[test]
fn a_flat_history_does_not_alert_on_a_trifle() {
    for (flat, next) in [(0.0, 1.0), (0.0, 0.03), (7.0, 9.0), (0.25, 0.251), (1e6, 1e6 + 50.0)] {
        assert_eq!(
            detect(ZSCORE, &[vec![flat; 30], vec![next]].concat()),
            [Value::Null; 0],
            "{flat}, {next}"
        );
    }
    let strict = ZSCORE.replace("threshold", "min_spread = 0.1, threshold");
    assert_eq!(
        brief(&detect(&strict, &[vec![0.0; 30], vec![1.0]].concat()), &["anomaly_score"]),
        ["30 10.0"]
    );
}

#[test]
fn a_hundredfold_alerts_after_eight_windows_but_not_during_the_warm_up() {
    let after = |rows| detect(ZSCORE, &[ordinary(rows), vec![10_000.0]].concat());
    assert_eq!(after(7), [Value::Null; 0]);
    let rows = after(8);
    assert_eq!(
        brief(&rows, &["host", "key", "metric", "method", "anomaly_type"]),
        ["8 a a total zscore HIGH_VALUE"]
    );
    assert_eq!(rows[0]["window_end"], "2025-01-01T00:09:00.000Z");
    assert_eq!(rows[0]["message"], "total of a is 10000, above the expected 99.9 (normal is 86.4 to 113).");
}

#[test]
fn a_threshold_alerts_on_each_row_past_a_limit() {
    let watch =
        r#"watch = [{ from = "points", metric = "value", method = "threshold", above = 10, below = 2 }]"#;
    let rows = detect(watch, &[10.0, 10.0001, 12.0, 2.0, 1.5]);
    assert_eq!(
        brief(&rows, &["is_anomaly", "message"]),
        [
            "1 true value is 10.0001, above the limit of 10.",
            "2 true value is 12, above the limit of 10.",
            "4 true value is 1.5, below the limit of 2.",
        ]
    );
    assert_ne!(rows[0]["incident_id"], rows[1]["incident_id"]);
    assert_eq!(rows[2]["window_start"], rows[2]["window_end"]);
}

#[test]
fn window_zscore_takes_the_further_extreme_and_the_high_one_on_a_tie() {
    let watch = r#"emit = "all"
        watch = [{ from = "minutes", method = "window_zscore", mean = "mean", stddev = "spread", min = "least",
                   max = "most", threshold = 1.2 }]"#;
    let mut simulation = simulate(&watch.replace(",\n", ","), 1);
    let windows: [&[f64]; 4] = [&[1.0, 1.0, 1.0, 5.0], &[5.0, 5.0, 5.0, 1.0], &[1.0, 2.0, 3.0], &[9.0]];
    for (minute, values) in (0..).zip(windows) {
        values.iter().for_each(|value| simulation.send("points", 0, point(minute * 60, "a", *value)));
    }
    simulation.finish().unwrap();
    assert_eq!(
        brief(&alerts(&simulation), &["value", "expected", "anomaly_score", "anomaly_type"]),
        ["0 5.0 2.0 1.5 HIGH_VALUE", "1 1.0 4.0 1.5 LOW_VALUE", "2 3.0 2.0 1.0 null", "3 9.0 9.0 0.0 null"]
    );
}

#[test]
fn missing_windows_are_filled_until_the_key_is_forgotten_and_never_past_the_data() {
    let watch = r#"emit = "all"
        watch = [{ from = "minutes", metric = "total", method = "threshold", below = 1, missing = 0, forget = "3m" }]"#;
    let mut simulation = simulate(watch, 1);
    send_minutes(&mut simulation, "gone", 0, &[5.0]);
    send_minutes(&mut simulation, "idle", 4, &[5.0]);
    simulation.send("points", 0, point(5 * 60, "idle", Value::Null));
    send_minutes(&mut simulation, "last", 7, &[5.0]);
    simulation.finish().unwrap();
    let mut rows = brief(&alerts(&simulation), &["host", "value"]);
    rows.sort();
    let gone = ["0 gone 5.0", "1 gone 0.0", "2 gone 0.0", "3 gone 0.0"];
    assert_eq!(
        rows,
        [&gone[..], &["4 idle 5.0", "5 idle null", "6 idle 0.0", "7 idle 0.0", "7 last 5.0"]].concat()
    );
}

#[test]
fn each_row_is_counted_once_whatever_its_fate() {
    let watches = r#"watch = [
        { from = "points", metric = "value", method = "threshold", above = 0, by = ["host"] },
        { from = "points", metric = "value", method = "zscore" }]"#;
    let mut simulation = simulate(watches, 1);
    let (late, long) = (point(60, "a", 2.0), point(100, &"x".repeat(70_000), 1.0));
    for record in
        [point(100, "a", 1.0), point(70, "b", 1.0), late.clone(), point(100, "a", Value::Null), long]
    {
        simulation.send("points", 0, record);
    }
    simulation.send("points", 1, point(100, "a", 1.0));
    simulation.run().unwrap();
    simulation.send("points", 1, point(69, "a", 3.0));
    simulation.finish().unwrap();
    let counts = simulation.row_counts("alerts").counts;
    // The row at 60 s is late only if the other partition was read first.
    assert_eq!((counts.total(), counts.filtered, counts.rejected), (7, 1, 1));
    assert_eq!(counts.used, alerts(&simulation).len() as u64);
    let late = simulation.rows("late_events");
    assert_eq!(counts.late, late.len() as u64);
    assert!(late.iter().any(|row| row.contains(r#""value":3.0"#)), "{late:?}");
    assert!(simulation.rows("dead_letters")[0].contains("the limit is 65536"));
}
