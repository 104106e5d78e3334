//! Kafka timestamps from one end of their range to the other.

use tidemark_e2e::{Sandbox, sandbox};

use super::{COPY, MIDNIGHT, MINUTES, STREAM, event, numbers};

/// Counts an event every 30 s for five minutes, and gives the number of closed windows and the log.
fn closed_windows(sandbox: &Sandbox, timestamp_ms: impl Fn(i64) -> i64) -> (usize, String) {
    sandbox.create_topic("events", 1);
    let stamped = |n: i64| event(n, 30 * n, "").timestamp_ms(timestamp_ms(MIDNIGHT + 30 * n));
    sandbox.produce("events", (0..10).map(stamped));
    let log = sandbox.up_until_end(&sandbox.pipeline(&format!("{STREAM}{MINUTES}"))).log;
    let rows = sandbox.read_json("minutes");
    assert!(rows.iter().all(|row| row["events"] == 2), "{rows:?}");
    (rows.len(), log)
}

#[test]
fn windows_close_when_the_timestamps_are_in_seconds_or_unset() {
    for timestamp_ms in [|seconds| seconds, |_| 1] {
        let (closed, log) = closed_windows(&sandbox!(), timestamp_ms);
        assert_eq!(closed, 4);
        assert!(log.contains("seconds in place of milliseconds"), "{log}");
    }
}

#[test]
fn an_old_timestamp_still_holds_the_watermark_back_and_says_so() {
    let (closed, log) = closed_windows(&sandbox!(), |seconds| (seconds - 86_400) * 1000);
    assert_eq!(closed, 0);
    assert!(log.contains("windows close late"), "{log}");
}

#[test]
fn the_greatest_timestamp_harms_neither_a_window_nor_a_dead_letter() {
    let sandbox = sandbox!();
    sandbox.kafka.create_topic(
        &sandbox.topic("events"),
        1,
        &[("message.timestamp.after.max.ms", &i64::MAX.to_string())],
    );
    let records = [event(0, 0, ""), tidemark_e2e::Record::new("{"), event(1, 60, "")];
    sandbox.produce("events", records.map(|record| record.timestamp_ms(i64::MAX)));
    sandbox
        .up_until_end(&sandbox.pipeline(&format!("{STREAM}{MINUTES}[store.letters]\nfrom = 'dead_letters'")));
    assert_eq!(sandbox.read_json("minutes").len(), 1);
    assert_eq!(sandbox.clickhouse.query("SELECT payload FROM letters"), "{");
}

#[test]
fn a_start_time_finds_its_place_among_timestamps_in_seconds() {
    let sandbox = sandbox!();
    sandbox.create_topic("events", 1);
    sandbox.produce("events", (0..10).map(|n| event(n, 60 * n, "").timestamp_ms(MIDNIGHT + 60 * n)));
    sandbox.up_until_end(&sandbox.pipeline(&format!("{STREAM}start = '2025-04-20T00:07:00Z'\n{COPY}")));
    assert_eq!(numbers(&sandbox.read_json("copy")), [7, 8, 9]);
}
