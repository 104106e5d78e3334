//! A reset removes no row that it cannot rebuild, unless `--discard-history` says so.

use std::ops::Range;
use std::path::{Path, PathBuf};

use serde_json::json;
use tidemark_e2e::{Record, Sandbox, now_ms, sandbox, wait_until};

use super::run;

/// 2025-01-01T00:00:00Z.
const NEW_YEAR: i64 = 1_735_689_600;

const MINUTES: &str = r#"
    kafka.partitions = 1
    store.minutes.from = "minutes"
    store.raw.from = "events"
    store.dead_letters.from = "dead_letters"
    stream.events = { time = "time", watermark = "5s", fields = { time = "timestamp", cents = "int" } }
    aggregate.minutes = { from = "events", window = "1m", select = { cents = "sum(cents)" } }
"#;

/// Tells a rebuilt window from one that was left.
const DOUBLED: &str = "aggregate.minutes.select.cents = 'sum(2 * cents)'";

const TOTAL: &str = r#"
    store.total.from = "total"
    aggregate.total = { from = "events", by = ["cents"], select = { events = "count(*)" } }
"#;

fn event(second: i64, cents: i64) -> Record {
    Record::json(&json!({ "time": NEW_YEAR + second, "cents": cents }))
}

/// An event at 10, 30 and 50 seconds past each of these minutes.
fn events(minutes: Range<i64>, cents: i64) -> impl Iterator<Item = Record> {
    minutes.flat_map(move |minute| [10, 30, 50].map(|second| event(minute * 60 + second, cents)))
}

fn started(sandbox: &Sandbox, changes: &str, records: impl IntoIterator<Item = Record>) -> PathBuf {
    let file = sandbox.pipeline_with(MINUTES, changes);
    sandbox.create_topic("events", 1);
    sandbox.produce("events", records);
    sandbox.up_until_end(&file);
    file
}

fn make_anew(sandbox: &Sandbox, records: impl IntoIterator<Item = Record>) {
    sandbox.kafka.delete_topic(&sandbox.topic("events"));
    sandbox.create_topic("events", 1);
    sandbox.produce("events", records);
}

#[track_caller]
fn reset(sandbox: &Sandbox, file: &Path, arguments: &[&str]) -> String {
    run(sandbox, "reset", file, arguments).assert_success().stdout
}

/// Resets a job, and runs it and the stores of its name.
#[track_caller]
fn rebuild(sandbox: &Sandbox, file: &Path, arguments: &[&str]) {
    reset(sandbox, file, arguments);
    let (job, store) = (arguments[0], format!("store.{}", arguments[0].trim_start_matches("store.")));
    run(sandbox, "up", file, &["--until-end", "--job", job, "--job", &store]).assert_success();
}

/// Each window as `minute:cents`.
fn windows(sandbox: &Sandbox, table: &str) -> String {
    let minute = format!("intDiv(toUnixTimestamp(window_start) - {NEW_YEAR}, 60)");
    let query = format!("SELECT concat({minute}, ':', cents) FROM {table} ORDER BY window_start");
    sandbox.clickhouse.query(&query).replace('\n', " ")
}

fn count(sandbox: &Sandbox, table: &str) -> u64 {
    sandbox.clickhouse.query(&format!("SELECT count() FROM {table}")).parse().unwrap()
}

#[test]
fn the_rows_of_a_topic_that_was_made_anew_stay_until_the_flag_is_given() {
    let sandbox = sandbox!();
    let file = started(&sandbox, "", events(0..3, 1).chain([Record::new("old")]));
    make_anew(&sandbox, events(3..8, 10));
    let said = reset(&sandbox, &file, &["minutes", "--dry-run"]);
    reset(&sandbox, &file, &["minutes"]);
    assert_eq!(windows(&sandbox, "minutes"), "0:3 1:3 2:3");
    assert!(said.contains("table minutes: 0 rows would be removed, and 3 left"), "{said}");
    // The first reset has cleared the positions that showed the loss.
    reset(&sandbox, &file, &["minutes"]);
    reset(&sandbox, &file, &["store.raw"]);
    sandbox.up_until_end(&file);
    assert_eq!(windows(&sandbox, "minutes"), "0:3 1:3 2:3 3:30 4:30 5:30 6:30 7:30");
    assert_eq!((count(&sandbox, "raw"), count(&sandbox, "dead_letters")), (24, 2));

    let edited = sandbox.pipeline_with(MINUTES, DOUBLED);
    rebuild(&sandbox, &edited, &["minutes"]);
    rebuild(&sandbox, &edited, &["store.minutes"]);
    assert_eq!(windows(&sandbox, "minutes"), "0:3 1:3 2:3 3:60 4:60 5:60 6:60 7:60");

    let said = reset(&sandbox, &edited, &["minutes", "--discard-history", "--dry-run"]);
    assert!(said.contains("table minutes: 8 rows would be removed, and 0 left"), "{said}");
    assert!(said.contains("table dead_letters: 1 rows would be removed, and 1 left"), "{said}");
    assert_eq!(count(&sandbox, "minutes"), 8);
    rebuild(&sandbox, &edited, &["minutes", "--discard-history"]);
    assert_eq!(windows(&sandbox, "minutes"), "3:60 4:60 5:60 6:60 7:60");
}

#[test]
fn a_window_that_an_old_and_a_new_topic_share_is_left_as_it_is() {
    // The new topic is shorter than the old one, then longer; and its events begin before the old ones end.
    for minutes in [1..4, 1..9] {
        let sandbox = sandbox!();
        let file = started(&sandbox, "", events(-3..2, 1).chain([event(125, 1)]));
        make_anew(&sandbox, events(minutes.clone(), 10));
        rebuild(&sandbox, &file, &["minutes", "--to", "2024-12-31"]);
        let new: String = (3..minutes.end).map(|minute| format!(" {minute}:30")).collect();
        assert_eq!(windows(&sandbox, "minutes"), format!("-3:3 -2:3 -1:3 0:3 1:3 2:1{new}"));
    }
}

#[test]
fn rows_that_are_older_than_any_event_stay_whoever_wrote_them() {
    let sandbox = sandbox!();
    started(&sandbox, "", events(0..2, 1));
    let database = &sandbox.clickhouse;
    database.query(
        "INSERT INTO minutes__rows SELECT * REPLACE (window_start - 3600 AS window_start, \
         window_end - 3600 AS window_end) FROM minutes__rows FINAL",
    );
    database.query("INSERT INTO raw__rows SELECT * REPLACE (time - 3600 AS time) FROM raw__rows FINAL");
    let edited = sandbox.pipeline_with(MINUTES, DOUBLED);
    rebuild(&sandbox, &edited, &["minutes"]);
    rebuild(&sandbox, &edited, &["store.raw"]);
    assert_eq!((windows(&sandbox, "minutes").as_str(), count(&sandbox, "raw")), ("-60:3 -59:3 0:6 1:6", 12));
}

#[test]
fn over_a_whole_topic_nothing_of_the_old_file_is_left() {
    let sandbox = sandbox!();
    let second = "aggregate.second = { from = 'minutes', window = '1m', select = { cents = 'sum(cents)' } }\n\
                  store.second.from = 'second'\n";
    // The last event is the oldest, and far from the first records.
    let records = events(37..77, 1).chain([event(-7200, 1)]);
    started(&sandbox, &format!("{second}aggregate.minutes.window = '1h'"), records);
    assert_eq!(windows(&sandbox, "second"), "0:69");

    let halves = format!("{second}aggregate.minutes.window = '30m'\n");
    let file = sandbox.pipeline_with(MINUTES, &halves);
    for job in ["minutes", "store.raw", "second", "store.minutes"] {
        assert!(!reset(&sandbox, &file, &[job]).contains("cannot be rebuilt"), "{job}");
        assert_eq!(
            count(&sandbox, if job == "store.raw" { "raw" } else { job.trim_start_matches("store.") }),
            0
        );
        sandbox.up_until_end(&file);
        let stored = (windows(&sandbox, "minutes"), windows(&sandbox, "second"), count(&sandbox, "raw"));
        assert_eq!(stored, ("30:69 60:51".to_owned(), "30:69".to_owned(), 121), "{job}");
    }
}

#[test]
fn a_time_that_is_read_otherwise_is_no_sign_of_a_loss() {
    let sandbox = sandbox!();
    let local = |minute| Record::json(&json!({ "time": format!("2025-01-01 00:0{minute}:10"), "cents": 1 }));
    started(&sandbox, "", (0..2).map(local));
    let file = sandbox.pipeline_with(MINUTES, "stream.events.timezone = '-09:00'");
    rebuild(&sandbox, &file, &["minutes"]);
    assert_eq!(windows(&sandbox, "minutes"), "540:1 541:1");
}

#[test]
fn a_running_total_is_not_replaced_by_that_of_what_is_left() {
    let sandbox = sandbox!();
    let file = started(&sandbox, TOTAL, events(0..1, 1));
    let totals = || sandbox.clickhouse.query("SELECT cents, events FROM total ORDER BY 1").replace('\n', " ");
    let output = sandbox.read("total").last().unwrap().offset + 1;
    sandbox.produce("events", events(1..3, 2));
    sandbox.up_until_end(&file);
    rebuild(&sandbox, &file, &["store.total", "--to", "2200-01-01"]);
    assert_eq!(totals(), "1\t3 2\t6");
    sandbox.kafka.delete_before(&sandbox.topic("total"), 0, output);
    for to in ["earliest", "latest"] {
        rebuild(&sandbox, &file, &["store.total", "--to", to]);
        assert_eq!(totals(), "1\t3 2\t6");
    }

    let refuse = |to: &str| {
        let refused = run(&sandbox, "reset", &file, &["total", "--to", to]).assert_code(1);
        refused.assert_logged("cannot rebuild 2 rows of store.total").assert_logged("--discard-history");
    };
    refuse("latest");
    sandbox.kafka.delete_before(&sandbox.topic("events"), 0, 4);
    ["earliest", "2025-01-01 00:02:00"].into_iter().for_each(refuse);
    sandbox.up_until_end(&file);
    assert_eq!(totals(), "1\t3 2\t6");
    rebuild(&sandbox, &file, &["total", "--discard-history"]);
    assert_eq!(totals(), "2\t5");
}

#[test]
fn retention_takes_no_window_event_or_dead_letter_with_it() {
    let sandbox = sandbox!();
    // The first record that is left is an hour late, and so says nothing of those before it.
    let gone = [Record::new("gone")].into_iter().chain(events(0..2, 1)).chain([event(125, 1)]);
    let left = [event(-3600, 1), event(150, 1), Record::new("left")].into_iter().chain(events(3..5, 1));
    started(&sandbox, "store.late.from = 'late_events'", gone.chain(left));
    sandbox.kafka.delete_before(&sandbox.topic("events"), 0, 8);
    let edited = sandbox.pipeline_with(MINUTES, &format!("store.late.from = 'late_events'\n{DOUBLED}"));
    for job in ["minutes", "store.raw"] {
        reset(&sandbox, &edited, &[job]);
    }
    let letters =
        || sandbox.clickhouse.query("SELECT payload, count() FROM dead_letters GROUP BY 1 ORDER BY 1");
    assert_eq!(letters(), "gone\t2");
    sandbox.up_until_end(&edited);
    assert_eq!(windows(&sandbox, "minutes"), "0:3 1:3 2:2 3:6 4:6");
    assert_eq!(
        (count(&sandbox, "raw"), count(&sandbox, "late"), letters()),
        (15, 1, "gone\t2\nleft\t2".to_owned())
    );
}

#[test]
fn sessions_joins_and_alerts_that_need_lost_events_stay() {
    let sandbox = sandbox!();
    let jobs = r#"
        transform.all.from = "events"
        aggregate.visits = { from = "all", window = { gap = "30s" }, select = { cents = "sum(cents)" } }
        detect.alerts.watch = [{ from = "all", metric = "cents", method = "zscore" }]
        store = { visits.from = "visits", pairs.from = "pairs", alerts.from = "alerts" }
        [join.pairs]
        left = { from = "all", where = "cents = 500", as = "large" }
        right = { from = "all", where = "cents = 1", as = "small" }
        on = ["large.cents - 499 = small.cents"]
        between = ["-2m", "0s"]
        select = { time = "large.time", earlier = "small.time" }
    "#;
    let records = events(0..6, 1).chain([event(355, 500)]).chain(events(9..10, 1));
    let file = started(&sandbox, jobs, records);
    let stored = || {
        let alerts = sandbox.clickhouse.query("SELECT value FROM alerts");
        (windows(&sandbox, "visits"), count(&sandbox, "pairs"), alerts)
    };
    let whole = ("0:518 9:3".to_owned(), 6, "500".to_owned());
    assert_eq!(stored(), whole);
    sandbox.kafka.delete_before(&sandbox.topic("events"), 0, 14);
    reset(&sandbox, &file, &["all"]);
    sandbox.up_until_end(&file);
    assert_eq!(stored(), whole);
    // Their input now holds only what the first reset rebuilt.
    for job in ["visits", "pairs", "alerts", "store.visits"] {
        reset(&sandbox, &file, &[job]);
    }
    sandbox.up_until_end(&file);
    assert_eq!(stored(), whole);
}

#[test]
fn the_windows_of_a_topic_that_a_pattern_once_matched_stay() {
    let sandbox = sandbox!();
    let named = std::fs::read_to_string(sandbox.pipeline(MINUTES)).unwrap();
    let topic = format!("topic = \"{}\"", sandbox.topic("events"));
    let text = named.replace(&topic, &format!("topic_pattern = '{}'", sandbox.topic("in-.*")));
    let file = sandbox.write("pattern.toml", &text);
    for (name, records) in [("in-a", events(0..4, 1)), ("in-b", events(1..2, 10))] {
        sandbox.create_topic(name, 1);
        sandbox.produce(name, records);
    }
    sandbox.up_until_end(&file);
    sandbox.kafka.delete_topic(&sandbox.topic("in-b"));
    let edited = sandbox.write("edited.toml", text.replace("sum(cents)", "sum(2 * cents)"));
    rebuild(&sandbox, &edited, &["minutes"]);
    rebuild(&sandbox, &edited, &["store.raw"]);
    assert_eq!((windows(&sandbox, "minutes").as_str(), count(&sandbox, "raw")), ("0:3 1:33 2:6 3:6", 15));
}

#[test]
fn the_windows_of_records_that_compaction_has_removed_stay() {
    let sandbox = sandbox!();
    let (topic, file) = (sandbox.topic("events"), sandbox.pipeline(MINUTES));
    sandbox.kafka.create_topic(
        &topic,
        1,
        &[("cleanup.policy", "compact"), ("min.cleanable.dirty.ratio", "0")],
    );
    // The first record stays, so the topic still begins at offset 0 and at its oldest event.
    let keys = ["first", "same", "same", "same", "a", "b"];
    sandbox.produce("events", events(0..2, 1).zip(keys).map(|(record, key)| record.key(key)));
    sandbox.up_until_end(&file);
    assert!(!reset(&sandbox, &file, &["minutes", "--dry-run"]).contains("cannot be rebuilt"));

    // A record that is more than `segment.ms` newer closes the segment, and only closed ones are compacted.
    sandbox.kafka.set_topic_config(&topic, "segment.ms", "1");
    sandbox.produce("events", [event(130, 1).key("last")]);
    wait_until("compaction", || sandbox.read("events").len() == 5);
    let edited = sandbox.pipeline_with(MINUTES, DOUBLED);
    rebuild(&sandbox, &edited, &["minutes"]);
    rebuild(&sandbox, &edited, &["store.raw"]);
    assert_eq!((windows(&sandbox, "minutes").as_str(), count(&sandbox, "raw")), ("0:3 1:3 2:2", 7));
}

#[test]
fn a_reset_to_latest_removes_no_row_that_is_ahead_of_the_clock() {
    let sandbox = sandbox!();
    let ahead = Record::json(&json!({ "time": now_ms() + 3_600_000, "cents": 5 }));
    let file = started(&sandbox, "", [event(0, 1), ahead]);
    reset(&sandbox, &file, &["store.raw", "--to", "latest"]);
    reset(&sandbox, &file, &["store.minutes", "--to", "latest"]);
    assert_eq!((count(&sandbox, "raw"), count(&sandbox, "minutes")), (2, 2));
    run(&sandbox, "reset", &file, &["minutes", "--to", "latest"]).assert_code(1).assert_logged("1 rows of");
    reset(&sandbox, &file, &["minutes", "--to", "latest", "--discard-history"]);
    assert_eq!(windows(&sandbox, "minutes"), "0:1");
}

#[test]
fn a_reset_to_a_time_finds_its_events_whatever_their_timestamps_and_at_both_ends_of_time() {
    let sandbox = sandbox!();
    // The producer writes seconds where Kafka expects milliseconds.
    let misdated = events(0..3, 1).map(|record| record.timestamp_ms(NEW_YEAR));
    let first = Record::json(&json!({ "time": "1900-01-01T00:00:00Z", "cents": 1 })).timestamp_ms(1);
    let file = started(&sandbox, "", [first].into_iter().chain(misdated));
    for (to, left) in [("2025-01-01 00:01:00", 4), ("1900-01-01T00:00:00Z", 0), ("2299-12-31T23:59:59Z", 10)]
    {
        reset(&sandbox, &file, &["store.raw", "--to", to]);
        assert_eq!(count(&sandbox, "raw"), left, "{to}");
        sandbox.up_until_end(&file);
        assert_eq!(count(&sandbox, "raw"), 10, "{to}");
    }
    for to in ["1899-12-31T00:00:00Z", "2300-01-01T00:00:00Z"] {
        run(&sandbox, "reset", &file, &["store.raw", "--to", to]).assert_code(2);
    }
}

#[test]
fn a_dry_run_counts_the_records_that_a_store_would_never_read() {
    let sandbox = sandbox!();
    let file = started(&sandbox, "aggregate.minutes.mode = 'append'", events(0..2, 1));
    sandbox.produce("events", events(2..5, 1));
    run(&sandbox, "up", &file, &["--until-end", "--job", "minutes"]).assert_success();
    let said = reset(&sandbox, &file, &["minutes", "--to", "2025-01-01 00:03:00", "--dry-run"]);
    assert!(said.contains("It skips 2 older records"), "{said}");
}

#[test]
fn records_from_before_a_column_was_renamed_take_no_stored_row_with_them() {
    let sandbox = sandbox!();
    started(&sandbox, "", events(0..2, 1));
    let renamed = sandbox.pipeline(&MINUTES.replace(r#"cents = "sum(cents)""#, r#"paid = "sum(cents)""#));
    sandbox.produce("events", events(2..4, 10));
    sandbox.up_until_end(&renamed);
    let paid = || sandbox.clickhouse.query("SELECT paid FROM minutes ORDER BY window_start");
    reset(&sandbox, &renamed, &["store.minutes"]);
    let left = paid();
    sandbox.up_until_end(&renamed);
    assert_eq!([paid(), left], ["3\n3\n30\n30", "3\n3"]);
    assert_eq!(count(&sandbox, "dead_letters"), 0);
}
