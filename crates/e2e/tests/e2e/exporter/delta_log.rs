//! The checkpoints in a Delta table's log: Tidemark's own, and those of other writers.

use std::fs;
use std::ops::Range;
use std::path::PathBuf;

use serde_json::{Value, json};
use tidemark_e2e::{Sandbox, sandbox};

use super::{STREAM, assert_events, export_all, produce};
use crate::outside::Python;

const EXPORT: &str = "[export.lake]\nfrom = 'events'\nto = 'delta'\npath = 'table'\npartition_by = 'date'";
const WIDER: &str = "stream.events.fields.again = { type = 'string', from = 'date' }";

fn commit(sandbox: &Sandbox, version: u64) -> PathBuf {
    sandbox.path(&format!("table/_delta_log/{version:020}.json"))
}

fn export(sandbox: &Sandbox, numbers: Range<i64>, changes: &str) {
    produce(sandbox, numbers);
    export_all(sandbox, &sandbox.pipeline_with(&format!("{STREAM}{EXPORT}"), changes)).assert_success();
}

/// Adds commits as another streaming writer with no rows would, and gives the last one's version.
fn grow(sandbox: &Sandbox, count: u64) -> u64 {
    let names = fs::read_dir(sandbox.path("table/_delta_log")).unwrap().map(|file| file.unwrap().file_name());
    let last: u64 =
        names.filter_map(|name| name.to_str()?.strip_suffix(".json")?.parse().ok()).max().unwrap();
    for version in last + 1..=last + count {
        fs::write(
            commit(sandbox, version),
            json!({ "txn": { "appId": "other", "version": version } }).to_string(),
        )
        .unwrap();
    }
    last + count
}

/// Removes what a cleaning of the log may, and gives the version of the checkpoint that is left.
fn keep_only_the_last_checkpoint(sandbox: &Sandbox) -> u64 {
    let hint: Value =
        fs::read_to_string(sandbox.path("table/_delta_log/_last_checkpoint")).unwrap().parse().unwrap();
    let version = hint["version"].as_u64().unwrap();
    for file in fs::read_dir(sandbox.path("table/_delta_log")).unwrap().map(Result::unwrap) {
        if file.file_name().to_str().unwrap() < format!("{version:020}").as_str() {
            fs::remove_file(file.path()).unwrap();
        }
    }
    version
}

#[test]
fn no_commit_before_the_last_checkpoint_is_read() {
    let sandbox = sandbox!();
    let Some(python) = Python::fetch() else { return };
    sandbox.create_topic("events", 3);
    export(&sandbox, 0..30, "");
    let last = grow(&sandbox, 20);
    python.run("checkpoint", sandbox.path("table"));
    (0..last).for_each(|version| fs::write(commit(&sandbox, version), "stops whoever reads it").unwrap());
    export(&sandbox, 30..60, WIDER);
    keep_only_the_last_checkpoint(&sandbox);
    let rows = python.run("delta", sandbox.path("table"));
    assert_eq!(rows.iter().filter(|row| row["again"] == row["date"]).count(), 30);
    assert_events("the table", rows, 60);
}

#[test]
fn the_export_s_own_checkpoints_hold_the_whole_table() {
    let sandbox = sandbox!();
    let Some(python) = Python::fetch() else { return };
    let assert_whole = |after: u64, count: i64| {
        assert!(keep_only_the_last_checkpoint(&sandbox) > after);
        assert_events("the table", python.run("delta", sandbox.path("table")), count);
    };
    sandbox.create_topic("events", 3);
    export(&sandbox, 0..30, "");
    let last = grow(&sandbox, 300);
    export(&sandbox, 30..60, WIDER);
    assert_whole(last, 60);

    // From its own checkpoint, whose files a compaction has replaced since; then from another writer's.
    for (first, is_theirs) in [(60, false), (90, true)] {
        python.run("compact", sandbox.path("table"));
        if is_theirs {
            python.run("checkpoint", sandbox.path("table"));
        }
        let last = grow(&sandbox, 10);
        export(&sandbox, first..first + 30, WIDER);
        assert_whole(last, first + 30);
    }
}
