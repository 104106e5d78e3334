//! Aggregates on real Kafka and ClickHouse: event time, bad records, and exact totals through crashes.

mod chains;
mod idleness;
mod records;
mod recount;
mod updates;

use std::path::PathBuf;

use serde_json::{Value, json};
use tidemark_e2e::{Record, Sandbox};

/// 2025-04-20T14:00:00Z. The tests' times are seconds after it.
const BASE: i64 = 1_745_157_600;

const COUNTS: &str = r#"
    trigger = "50ms"
    kafka.partitions = 2

    [stream.events]
    time = "timestamp"
    watermark = "5s"
    fields = { timestamp = "timestamp" }

    [aggregate.counts]
    from = "events"
    window = { size = "1m" }
    select = { n = "count(*)" }

    [store.counts]
    from = "counts"
"#;

/// A count for each minute of a new topic, with `changes` laid over its pipeline file.
fn counts(sandbox: &Sandbox, partitions: i32, changes: &str) -> PathBuf {
    sandbox.create_topic("events", partitions);
    sandbox.pipeline_with(COUNTS, changes)
}

fn at(second: i64, partition: i32) -> Record {
    Record::json(&json!({"timestamp": BASE + second})).partition(partition)
}

/// Each window's start, its count, and whether it is open or final.
const WINDOWS: &str = "SELECT concat(toString(toUnixTimestamp(window_start) - 1745157600), ' ', toString(n), \
                       if(is_final, ' final', ' open')) FROM counts__rows FINAL ORDER BY window_start";

#[track_caller]
fn wait_for_windows(sandbox: &Sandbox, windows: &[&str]) {
    sandbox.clickhouse.wait_for(WINDOWS, &windows.join("\n"));
}

#[track_caller]
fn assert_nothing_late(sandbox: &Sandbox) {
    assert_eq!(sandbox.read_json("late_events"), [] as [Value; 0]);
}
