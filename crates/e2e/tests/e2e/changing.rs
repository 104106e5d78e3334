//! Editing a pipeline that has run: what is kept, what is refused, `reset` and `retry`.

use std::path::{Path, PathBuf};

use serde_json::json;
use tidemark_e2e::{Finished, Process, Record, Sandbox, sandbox};

const CHAIN: &str = r#"
kafka.partitions = 2
[stream.events]
time = "time"
watermark = "5s"
fields = { time = "timestamp", shop = "string", cents = "int" }
[aggregate.minutes]
from = "events"
window = { size = "1m" }
by = ["shop"]
select = { cents = "sum(cents)" }
[aggregate.pairs]
from = "minutes"
window = { size = "2m" }
select = { cents = "sum(cents)" }
[store.minutes]
from = "minutes"
[store.pairs]
from = "pairs"
[store.raw]
from = "events"
[store.dead_letters]
from = "dead_letters"
"#;

const ONLY_A: &str = "aggregate.minutes = { where = \"shop = 'a'\", select = { orders = 'count(*)' } }";

/// Shop `a` takes 1 cent and shop `b` 100 at 10, 30 and 50 seconds past each of these minutes.
fn produce(sandbox: &Sandbox, minutes: std::ops::Range<i64>) {
    let seconds = minutes.flat_map(|minute| [10, 30, 50].map(|second| minute * 60 + second));
    let both = |second: i64| {
        [(0, "a", 1), (1, "b", 100)].map(|(partition, shop, cents)| {
            Record::json(&json!({ "time": 1_735_689_600 + second, "shop": shop, "cents": cents }))
                .partition(partition)
        })
    };
    sandbox.produce("events", seconds.flat_map(both));
}

fn after_seven_minutes(sandbox: &Sandbox) -> PathBuf {
    let file = sandbox.pipeline(CHAIN);
    sandbox.create_topic("events", 2);
    produce(sandbox, 0..7);
    sandbox.up_until_end(&file);
    assert_eq!((cents(sandbox, "minutes"), cents(sandbox, "pairs")), (vec![303; 7], vec![606; 3]));
    file
}

/// By window, in order.
fn cents(sandbox: &Sandbox, table: &str) -> Vec<i64> {
    let sums = sandbox
        .clickhouse
        .query(&format!("SELECT sum(cents) FROM {table} GROUP BY window_start ORDER BY window_start"));
    sums.lines().map(|sum| sum.parse().unwrap()).collect()
}

fn reset(sandbox: &Sandbox, file: &Path, arguments: &[&str]) -> Finished {
    Process::run(sandbox.tidemark("reset", file).args(arguments))
}

#[test]
fn a_changed_meaning_is_refused_and_a_reset_gives_what_a_first_run_would() {
    let sandbox = sandbox!();
    after_seven_minutes(&sandbox);
    let edited = sandbox.pipeline_with(CHAIN, ONLY_A);
    let refused = Process::run(sandbox.tidemark("up", &edited).arg("--until-end")).assert_code(1);
    refused.assert_logged("where").assert_logged(&format!("tidemark reset {} minutes", edited.display()));

    reset(&sandbox, &edited, &["minutes", "--dry-run"]).assert_success();
    assert_eq!(cents(&sandbox, "minutes"), [303; 7]);
    reset(&sandbox, &edited, &["minutes"]).assert_success();
    produce(&sandbox, 7..9);
    sandbox.up_until_end(&edited);
    assert_eq!((cents(&sandbox, "minutes"), cents(&sandbox, "pairs")), (vec![3; 9], vec![6; 4]));
    assert_eq!(sandbox.clickhouse.query("SELECT sum(orders) FROM minutes").trim(), "27");
    assert_eq!(sandbox.clickhouse.query("SELECT count() FROM raw").trim(), "54");
}

#[test]
fn a_reset_to_a_time_rebuilds_whole_windows_and_leaves_older_ones() {
    let sandbox = sandbox!();
    after_seven_minutes(&sandbox);
    let edited = sandbox.pipeline_with(CHAIN, ONLY_A);
    reset(&sandbox, &edited, &["minutes", "--to", "2025-01-01 00:02:20"]).assert_success();
    sandbox.up_until_end(&edited);
    assert_eq!(cents(&sandbox, "minutes"), [303, 303, 303, 3, 3, 3, 3]);
    assert_eq!(cents(&sandbox, "pairs"), [606, 606, 6]);
}

#[test]
fn a_reset_leaves_the_windows_that_retention_has_cut_into() {
    let sandbox = sandbox!();
    after_seven_minutes(&sandbox);
    sandbox.kafka.delete_before(&sandbox.topic("events"), 0, 4);

    let edited = sandbox.pipeline_with(CHAIN, ONLY_A);
    reset(&sandbox, &edited, &["minutes"]).assert_success();
    sandbox.up_until_end(&edited);
    assert_eq!(cents(&sandbox, "minutes"), [303, 303, 3, 3, 3, 3, 3]);
    assert_eq!(cents(&sandbox, "pairs"), [606, 6, 6]);
}

#[test]
fn a_reset_to_latest_skips_the_backlog_and_touches_no_stored_window() {
    let sandbox = sandbox!();
    let file = after_seven_minutes(&sandbox);
    produce(&sandbox, 7..9);
    reset(&sandbox, &file, &["minutes", "--to", "latest"]).assert_success();
    let soon = tidemark_e2e::now_ms() + 3_600_000;
    sandbox.produce("events", [Record::json(&json!({ "time": soon, "shop": "a", "cents": 5 }))]);
    sandbox.up_until_end(&file);
    assert_eq!(cents(&sandbox, "minutes"), [303, 303, 303, 303, 303, 303, 303, 5]);
}

#[test]
fn a_running_job_is_not_reset() {
    let sandbox = sandbox!();
    let file = sandbox.pipeline(CHAIN);
    let mut aggregator =
        Process::spawn(sandbox.service_command("aggregator", &file).args(["--job", "pairs"]));
    aggregator.wait_for_log("took partitions");
    reset(&sandbox, &file, &["minutes"]).assert_code(1).assert_logged("job pairs is running");
    reset(&sandbox, &file, &["minuts"]).assert_code(2).assert_logged("did you mean `minutes`");
}

#[test]
fn a_harmless_edit_keeps_the_state_and_adds_its_column() {
    let sandbox = sandbox!();
    after_seven_minutes(&sandbox);
    let edited =
        sandbox.pipeline_with(CHAIN, "trigger = '50ms'\naggregate.minutes.select.dollars = 'cents / 100'");
    sandbox
        .produce("events", [Record::json(&json!({ "time": 1_735_689_600 + 415, "shop": "b", "cents": 50 }))]);
    sandbox.up_until_end(&edited);
    let last = "SELECT cents, dollars FROM minutes WHERE shop = 'b' ORDER BY window_start DESC LIMIT 1";
    assert_eq!(sandbox.clickhouse.query(last).trim(), "350\t3.5");
}

#[test]
fn a_retry_goes_once_and_only_to_the_jobs_that_rejected() {
    let sandbox = sandbox!();
    // The aggregate does not read `note`, so only the store turns the first record away.
    let strict = "stream.events = { max_future = '1m', fields = { note = 'string' } }";
    let file = sandbox.pipeline_with(CHAIN, strict);
    sandbox.create_topic("events", 2);
    let now = tidemark_e2e::now_ms();
    let records = [
        json!({ "time": now, "shop": "a", "cents": 1 }),
        json!({ "time": now + 600_000, "shop": "a", "cents": 20 }),
    ];
    sandbox.produce("events", records.iter().map(Record::json).chain([Record::new(b"\xff".to_vec())]));
    sandbox.up_until_end(&file);
    let totals =
        || sandbox.clickhouse.query("SELECT (SELECT sum(cents) FROM minutes), (SELECT sum(cents) FROM raw)");
    assert_eq!(totals().trim(), "1\t0");

    let mended =
        sandbox.pipeline_with(CHAIN, "stream.events = { max_future = '1h', fields = { note = 'string?' } }");
    let retry = || Process::run(&mut sandbox.tidemark("retry", &mended)).assert_success().stdout;
    let counted = Process::run(sandbox.tidemark("retry", &mended).arg("--dry-run")).assert_success().stdout;
    assert!(counted.contains("5 dead letters would"), "{counted}");
    assert!(retry().contains("5 dead letters"));
    assert!(retry().contains("0 dead letters"));
    sandbox.up_until_end(&mended);
    assert_eq!(totals().trim(), "21\t21");

    assert!(retry().contains("2 dead letters"), "the record that is still unreadable was rejected again");
    sandbox.up_until_end(&mended);
    assert_eq!(totals().trim(), "21\t21");
}
