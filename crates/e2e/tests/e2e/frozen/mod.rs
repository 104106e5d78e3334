//! All that a release stored, in Kafka and at each destination, must open and go on to the right rows.
//!
//! Each folder of `samples/` is what one release's programs left of `pipeline.toml` half way through its
//! input. Never replace one: `make freeze` adds the newest release's. The state of each kind of operator has
//! its own sample, in `crates/testkit/tests/frozen`.

mod freeze;
mod kafka;
mod site;

use std::collections::BTreeMap;
use std::fs;
use std::ops::Range;
use std::path::{Path, PathBuf};

use serde_json::{Value, json};
use tidemark_e2e::{Process, json_lines, repository};

use crate::chaos::compare::Findings;
use crate::outside::Python;
use crate::shipped::{MINUTE, spell, with};
use site::{Site, files_under};

/// 2025-04-20T23:00:00Z. There is one event a minute, so event 60 is the first of a new day.
const START: i64 = 1_745_190_000_000_000;
/// The samples hold the events before this one, so those must not change.
const FROZEN_AT: i64 = 70;
/// The release rejected this event, under a file in which `note` was required.
const WITHOUT_NOTE: i64 = 67;
/// These come again after the freeze. Only the saved keys of `clean` can tell.
const REPEATS: Range<i64> = 62..66;
const END: i64 = 120;
/// The exports that write files. Each is named after its format.
const FILE_EXPORTS: [&str; 4] = ["parquet", "csv", "jsonl", "delta"];

fn samples() -> PathBuf {
    repository("crates/e2e/tests/e2e/frozen/samples")
}

fn cents(id: i64) -> i64 {
    100 + id * 37 % 500
}

fn clean_event(id: i64) -> Value {
    json!({ "id": id, "at": spell(START + id * MINUTE), "shop": shop(id), "price": cents(id) as f64 / 100.0 })
}

fn event(id: i64) -> Value {
    with(clean_event(id), json!({ "note": (id != WITHOUT_NOTE).then_some("paid") }))
}

fn shop(id: i64) -> &'static str {
    ["north", "south"][id as usize % 2]
}

#[test]
fn what_each_release_stored_opens_and_ends_as_a_recount() {
    check_each_sample(true);
}

#[test]
fn each_release_s_offsets_topic_stands_in_for_group_offsets_that_expired() {
    check_each_sample(false);
}

fn check_each_sample(with_group_offsets: bool) {
    let samples = Vec::from_iter(fs::read_dir(samples()).unwrap().map(|sample| sample.unwrap().path()));
    assert!(!samples.is_empty());
    for sample in samples {
        let (Some(python), Some(site)) = (Python::fetch(), Site::start()) else { return };
        thaw(&site, &sample, with_group_offsets);
        let file = site.pipeline("");
        let run = |command: &str, options: &[&str]| {
            Process::run(site.tidemark(command, &file).args(options)).assert_success();
        };
        // The release sent `clean`'s dead letter round again, and left that of `totals`.
        run("retry", &[]);
        run("up", &["--until-end"]);
        site.drop_file("b", 30..80);
        site.drop_file("c", REPEATS.chain(80..END));
        run("up", &["--until-end"]);

        let findings = audit(&site, &python);
        assert!(findings.is_empty(), "after {}:\n{findings}", sample.display());
    }
}

fn thaw(site: &Site, sample: &Path, with_group_offsets: bool) {
    let read = |name: &str| fs::read_to_string(sample.join(name)).unwrap();
    kafka::restore(&site.sandbox.kafka, &read("kafka.jsonl"), with_group_offsets);
    for statement in read("clickhouse.sql").lines() {
        site.sandbox.clickhouse.using("default").query(statement);
    }
    site.postgres.query(&read("postgres.sql"));
    for file in files_under(&sample.join("exports")) {
        site.sandbox.write(file.strip_prefix(sample).unwrap().to_str().unwrap(), fs::read(&file).unwrap());
    }
    site.drop_file("a", 0..30);
    site.drop_file("b", 30..FROZEN_AT);
}

fn audit(site: &Site, python: &Python) -> Findings {
    let mut findings = Findings::default();
    let table = |name: &str| site.sandbox.clickhouse.rows(&format!("SELECT * FROM {name}"));
    let in_postgres =
        |name: &str| json_lines(&site.postgres.query(&format!("SELECT to_jsonb(r) FROM {name} r")));

    let clean = Vec::from_iter((0..END).map(clean_event));
    findings.compare("table clean", &["id"], &clean, &table("clean"));
    findings.compare("export.pg_clean", &["id"], &clean, &in_postgres("pg_clean"));
    for format in FILE_EXPORTS {
        findings.compare(format, &["id"], &clean, &exported(site, python, format));
    }

    let windows =
        sums(0..END, |id| json!({ "window_start": spell(START + id / 30 * 30 * MINUTE), "shop": shop(id) }));
    findings.compare("table windows", &["window_start", "shop"], &windows, &table("windows"));
    findings.compare("export.pg_windows", &["window_start", "shop"], &windows, &in_postgres("pg_windows"));
    let totals = sums((0..END).chain(REPEATS), |id| json!({ "shop": shop(id) }));
    findings.compare("table totals", &["shop"], &totals, &table("totals"));
    let letters = ["clean", "totals"].map(|job| json!({ "job": job }));
    findings.compare("table dead_letters", &["job"], &letters, &table("dead_letters"));
    findings.compare("late_events", &[], &[], &site.sandbox.read_json("late_events"));

    // `dedupe` would hide a dead letter that went round twice.
    let status = Process::run(site.tidemark("status", &site.pipeline("")).arg("--json")).assert_success();
    let accounts = json_lines(&status.stdout).into_iter().filter(|job| job["job"] == "clean");
    let account = json!({ "duplicate": REPEATS.count(), "rejected": 1 });
    findings.compare(
        "the account of clean",
        &[],
        &[account],
        &Vec::from_iter(accounts.map(|it| it["rows"].clone())),
    );
    findings
}

fn sums(ids: impl Iterator<Item = i64>, group: impl Fn(i64) -> Value) -> Vec<Value> {
    let mut groups = BTreeMap::<_, Vec<_>>::new();
    ids.for_each(|id| groups.entry(group(id).to_string()).or_default().push(id));
    let row = |ids: Vec<i64>| {
        let price = ids.iter().copied().map(cents).sum::<i64>() as f64 / 100.0;
        with(group(ids[0]), json!({ "events": ids.len(), "price": price }))
    };
    groups.into_values().map(row).collect()
}

fn exported(site: &Site, python: &Python, format: &str) -> Vec<Value> {
    let folder = site.sandbox.path("exports").join(format);
    if format == "jsonl" {
        let files = files_under(&folder).into_iter().map(|file| fs::read_to_string(file).unwrap());
        return json_lines(&files.collect::<String>());
    }
    // Python prints a decimal as text.
    let price = |row: &Value| json!({ "price": row["price"].as_str().unwrap().parse::<f64>().unwrap() });
    python.run(format, folder).iter().map(|row| with(row.clone(), price(row))).collect()
}
