//! Records that are out of order, from the future, oddly spelled or broken.

use jiff::Timestamp;
use jiff::tz::Offset;
use serde_json::json;
use tidemark_e2e::{Record, now_ms, sandbox, wait_for_eq};

use super::{BASE, assert_nothing_late, at, counts, wait_for_windows};

fn stamped(timestamp: impl Into<serde_json::Value>) -> Record {
    Record::json(&json!({"timestamp": timestamp.into()}))
}

#[test]
fn an_event_within_the_watermark_counts_and_one_beyond_it_is_reported() {
    let sandbox = sandbox!();
    let file = counts(&sandbox, 1, "");
    sandbox.produce("events", [10, 61, 59, 150, 58].map(|second| at(second, 0)));
    sandbox.up_until_end(&file);
    wait_for_windows(&sandbox, &["0 2 final", "60 1 final", "120 1 open"]);
    let late = json!({
        "time": "2025-04-20T14:00:58.000Z",
        "job": "counts",
        "watermark": "2025-04-20T14:02:25.000Z",
        "rows": 1,
        "row": {"timestamp": BASE + 58},
    });
    assert_eq!(sandbox.read_json("late_events"), [late]);
}

#[test]
fn an_event_from_the_future_makes_no_other_late() {
    let sandbox = sandbox!();
    // The watermark is long so that a slow test's own delay makes nothing late.
    let file = counts(&sandbox, 1, "stream.events.watermark = '10m'");
    let mut up = sandbox.up(&file);
    sandbox.produce("events", [stamped(now_ms() + 2 * 3_600_000)]);
    sandbox.clickhouse.wait_for("SELECT sum(n) FROM counts", "1");
    sandbox.produce("events", (0..10).map(|_| stamped(now_ms())));
    sandbox.clickhouse.wait_for("SELECT sum(n) FROM counts", "11");
    up.wait_for_log("ahead of the clock");
    wait_for_eq("the future rows", 1.0, || up.metric("tidemark_future_rows_total", &[("job", "counts")]));
    assert_nothing_late(&sandbox);
}

#[test]
fn one_instant_in_every_spelling_falls_in_one_window() {
    let sandbox = sandbox!();
    let file = counts(&sandbox, 2, "aggregate.counts.select.instants = 'count(DISTINCT timestamp)'");
    let texts = [
        "2025-04-20T14:00:30Z",
        "2025-04-20T16:00:30+02:00",
        "2025-04-20T14:00:30",
        "2025-04-20 14:00:30.000",
    ];
    sandbox.produce("events", texts.map(stamped));
    let numbers = ["1745157630", "1745157630.000", "1745157630000"];
    sandbox.produce("events", numbers.map(|number| Record::new(format!(r#"{{"timestamp":{number}}}"#))));
    sandbox.up_until_end(&file);
    wait_for_windows(&sandbox, &["0 7 open"]);
    assert_eq!(sandbox.clickhouse.query("SELECT instants FROM counts"), "1");
}

#[test]
fn a_misspelt_field_or_missing_time_is_a_dead_letter_that_names_it() {
    let sandbox = sandbox!();
    let changes = "stream.events.fields.country = 'string'\naggregate.counts.by = ['country']";
    let file = counts(&sandbox, 1, changes);
    let records = [
        json!({"timestamp": BASE, "contry": "US"}),
        json!({"timestmap": BASE, "country": "US"}),
        json!({"country": "US"}),
        json!({"timestamp": BASE, "country": "US"}),
    ];
    sandbox.produce("events", records.iter().map(Record::json));
    sandbox.up_until_end(&file);
    wait_for_windows(&sandbox, &["0 1 open"]);

    let mut letters = sandbox.read_json("dead_letters");
    letters.sort_by_key(|letter| letter["offset"].as_i64());
    assert_eq!(letters.len(), 3);
    let names = [&["country", "contry"][..], &["timestamp", "timestmap"], &["timestamp"]];
    for ((letter, names), record) in letters.iter().zip(names).zip(&records) {
        assert!(names.iter().all(|name| letter["reason"].as_str().unwrap().contains(name)), "{letter}");
        assert_eq!(letter["payload"], record.to_string());
    }
}

#[test]
fn broken_records_are_accounted_for_and_the_job_goes_on() {
    let sandbox = sandbox!();
    let mut up = sandbox.up(&counts(&sandbox, 1, ""));
    let broken = [Record::new("{"), Record::new(""), Record::default(), stamped("2025-02-30T14:00:00Z")];
    sandbox.produce("events", [at(1, 0)].into_iter().chain(broken).chain([at(2, 0)]));
    wait_for_windows(&sandbox, &["0 2 open"]);

    wait_for_eq("rows in, used and rejected", [6.0, 2.0, 4.0], || {
        let rows_in = up.metric("tidemark_rows_in_total", &[("job", "counts")]);
        let mut rows = |outcome| up.metric("tidemark_rows_total", &[("job", "counts"), ("outcome", outcome)]);
        [rows_in, rows("used"), rows("rejected")]
    });
    let mut offsets: Vec<_> =
        sandbox.read_json("dead_letters").iter().map(|letter| letter["offset"].as_i64()).collect();
    offsets.sort_unstable();
    assert_eq!(offsets, [1, 2, 3, 4].map(Some));
}

#[test]
fn local_times_with_no_zone_are_counted_with_a_hint_and_right_with_timezone() {
    let now = Timestamp::from_millisecond(now_ms()).unwrap();
    let in_tokyo = Offset::constant(9).to_datetime(now).to_string();
    for (changes, hours_ahead) in [("", 9), ("stream.events.timezone = 'Asia/Tokyo'", 0)] {
        let sandbox = sandbox!();
        let file = counts(&sandbox, 1, changes);
        sandbox.produce("events", [(); 3].map(|()| stamped(in_tokyo.as_str())));
        let log = sandbox.up_until_end(&file).log;
        assert_eq!(log.contains("timezone"), hours_ahead > 0, "{log}");
        let start = now.as_second() / 60 * 60 + hours_ahead * 3600 - BASE;
        wait_for_windows(&sandbox, &[&format!("{start} 3 open")]);
    }
}
