//! One alert for one incident, a notice at its end, and early alerts.

use super::*;

const ADAPTIVE: &str = r#"watch = [{ from = "minutes", metric = "total", method = "adaptive" }]"#;

fn flood(rows: usize) -> Vec<f64> {
    [ordinary(40), ordinary(rows).iter().map(|value| value * 5.0).collect(), ordinary(15)].concat()
}

#[test]
fn an_incident_is_one_alert_and_one_notice() {
    let rows = detect(ADAPTIVE, &flood(6));
    assert_eq!(
        brief(&rows, &["status", "is_anomaly", "anomaly_type"]),
        ["40 firing true HIGH_VALUE", "55 resolved false HIGH_VALUE"]
    );
    assert_eq!(rows[0]["incident_id"].as_str().unwrap(), rows[1]["incident_id"]);
    assert_eq!(rows[0]["window_start"], rows[1]["incident_start"]);
    assert_eq!(rows[1]["message"], "total of a is back to normal at 100.");
    let number = |column| rows[0][column].as_f64().unwrap();
    assert!(number("expected_low") < 96.0 && (104.0..150.0).contains(&number("expected_high")));
}

#[test]
fn a_lasting_change_ends_its_incident_as_a_new_level() {
    let rows = detect(ADAPTIVE, &flood(50));
    assert_eq!(brief(&rows, &["status"]), ["40 firing", "73 resolved"]);
    assert!(rows[1]["message"].as_str().unwrap().contains("settled at a new level"));
}

#[test]
fn emit_all_shows_each_row_and_still_flags_one() {
    let rows = detect(&format!("emit = 'all'\n{ADAPTIVE}"), &flood(6));
    let statuses =
        [vec!["ok"; 40], vec!["firing"], vec!["ongoing"; 14], vec!["resolved"], vec!["ok"; 5]].concat();
    assert_eq!(rows.iter().map(|row| row["status"].as_str().unwrap()).collect::<Vec<_>>(), statuses);
    assert_eq!(rows.iter().filter(|row| row["is_anomaly"] == true).count(), 1);
    assert!(rows[..8].iter().all(|row| row["anomaly_score"] == 0.0 && row["expected"].is_null()));
}

#[test]
fn any_method_can_have_incidents_or_do_without() {
    let by_row = ADAPTIVE.replace(" }", ", incidents = false }");
    assert_eq!(brief(&detect(&by_row, &flood(3)), &["status"]), ["40 firing", "41 firing", "42 firing"]);
    let limit = ADAPTIVE.replace(r#""adaptive""#, "'threshold', above = 200, incidents = true");
    assert_eq!(brief(&detect(&limit, &flood(3)), &["status"]), ["40 firing", "52 resolved"]);
}

#[test]
fn a_key_that_goes_silent_alerts_with_missing_and_is_resolved_when_forgotten() {
    let mut simulation = simulate(&ADAPTIVE.replace(" }", ", missing = 0, forget = '5m' }"), 1);
    send_minutes(&mut simulation, "a", 0, &ordinary(30));
    send_minutes(&mut simulation, "b", 50, &[1.0]);
    simulation.finish().unwrap();
    let rows = brief(&alerts(&simulation), &["status", "anomaly_type", "message"]);
    assert_eq!(rows.len(), 2);
    assert!(rows[0].starts_with("30 firing LOW_VALUE total of a is 0 (no rows came), below"), "{rows:?}");
    assert_eq!(rows[1], "35 resolved LOW_VALUE total of a has had no rows for 5m, and is no longer watched.");
}

#[test]
fn a_flood_alerts_once_while_its_window_is_open() {
    for seed in 0..2 {
        let mut simulation = simulate(&ADAPTIVE.replace(" }", ", early = true }"), seed).with_faults();
        send_minutes(&mut simulation, "a", 0, &ordinary(40));
        // A window that has only begun is far too low, which says nothing.
        simulation.send("points", 0, point(40 * 60, "a", 1.0));
        simulation.run().unwrap();
        assert_eq!(alerts(&simulation), [Value::Null; 0]);
        for second in 1..4 {
            simulation.send("points", 0, point(40 * 60 + second, "a", 400.0));
            simulation.run().unwrap();
            assert_eq!(brief(&alerts(&simulation), &["status", "value"]), ["40 firing 401.0"], "seed {seed}");
        }
        send_minutes(&mut simulation, "a", 41, &ordinary(12));
        simulation.finish().unwrap();
        assert_eq!(brief(&alerts(&simulation), &["status"]), ["40 firing", "50 resolved"], "seed {seed}");
    }
}

#[test]
fn early_is_refused_where_part_of_a_window_proves_nothing() {
    for (watch, complaint) in [
        ("from = 'minutes', metric = 'mean'", "count, sum or max"),
        ("from = 'points', metric = 'value'", "needs an aggregate"),
        ("from = 'minutes', metric = 'total', method = 'threshold', below = 1", "needs `above`"),
        ("from = 'minutes', metric = 'total', incidents = false", "once for an incident"),
    ] {
        let error = parse(&format!("watch = [{{ {watch}, early = true }}]")).unwrap_err();
        assert!(error.contains(complaint), "{error}");
    }
}
