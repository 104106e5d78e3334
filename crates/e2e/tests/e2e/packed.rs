//! A stream with `packed = true`, and all that reads it.

use serde_json::json;
use tidemark_e2e::{Process, Record, json_lines, sandbox};

const JOBS: &str = r#"
[stream.events]
time = "time"
watermark = "5s"
fields = { id = "int", time = "timestamp", cents = "string" }
[transform.once]
from = "events"
dedupe = { on = "id", within = "1h" }
[aggregate.minutes]
from = "once"
window = "1m"
select = { cents = "sum(CAST(cents AS int))" }
[store.minutes]
from = "minutes"
[store.once]
from = "once"
[store.dead_letters]
from = "dead_letters"
"#;

const PACKED: &str = "transform.once.packed = true";

#[test]
fn jobs_stores_and_commands_see_each_row_and_packing_needs_a_reset() {
    let sandbox = sandbox!();
    sandbox.create_topic("events", 2);
    let event = |id: i64| {
        let cents = if id % 1000 == 999 { "many" } else { "2" };
        Record::json(&json!({ "id": id, "time": 1_735_689_600 + id / 100, "cents": cents }))
    };
    sandbox.produce("events", (0..3000).chain(2000..3000).map(event));
    sandbox.up_until_end(&sandbox.pipeline(JOBS));

    let file = sandbox.pipeline_with(JOBS, PACKED);
    let run =
        |command: &str, arguments: &[&str]| Process::run(sandbox.tidemark(command, &file).args(arguments));
    run("up", &["--until-end"]).assert_code(1).assert_logged("tidemark reset");
    run("reset", &["once"]).assert_success();
    sandbox.up_until_end(&file);
    let totals = || {
        let letters = "SELECT count() FROM dead_letters WHERE topic LIKE '%.packed'";
        let all = format!("SELECT (SELECT sum(cents) FROM minutes), (SELECT count() FROM once), ({letters})");
        sandbox.clickhouse.query(&all)
    };
    assert_eq!(totals().trim(), "5994\t3000\t3");
    assert!(sandbox.read("once.packed").len() < 300);

    let rows =
        json_lines(&run("tail", &["once", "--from-start", "--until-end", "--json"]).assert_success().stdout);
    let mut ids = Vec::from_iter(rows.iter().map(|row| row["id"].as_i64().unwrap()));
    ids.sort_unstable();
    assert!(ids == Vec::from_iter(0..3000));

    assert!(run("retry", &[]).assert_success().stdout.contains("3 dead letters"));
    sandbox.up_until_end(&file);
    assert_eq!(totals().trim(), "5994\t3000\t3");
}

#[test]
fn a_job_that_keeps_its_topic_turns_packing_on_and_off_with_no_reset() {
    let sandbox = sandbox!();
    sandbox.create_topic("events", 2);
    let jobs = JOBS.replace("[transform.once]", "[transform.once]\ntopic = 'once'");
    let event = |id: i64| Record::json(&json!({ "id": id, "time": 1_735_689_600 + id / 100, "cents": "2" }));
    let mut records = vec![0];
    for (round, changes) in (0..).zip(["", PACKED, ""]) {
        // Only the keys that were saved in the round before can tell the repeats.
        sandbox.produce("events", ((round * 1000 - 500).max(0)..round * 1000 + 1000).map(event));
        // The readers stay behind, so that each meets what was written under the other setting.
        let file = sandbox.pipeline_with(&jobs, changes);
        if round > 0 {
            let readers = ["--job", "minutes", "--job", "store.once", "--until-end"];
            Process::run(sandbox.tidemark("up", &file).args(readers)).assert_success();
        }
        Process::run(sandbox.tidemark("up", &file).args(["--job", "once", "--until-end"])).assert_success();
        records.push(sandbox.read("once").len());
    }
    sandbox.up_until_end(&sandbox.pipeline(&jobs));
    assert!(records[1] == 1000 && records[2] < 1100 && records[3] == records[2] + 1000, "{records:?}");
    assert_eq!(sandbox.read_json("once").len(), 3000);
    let totals =
        "SELECT (SELECT sum(cents) FROM minutes), (SELECT count() FROM once), count() FROM dead_letters";
    assert_eq!(sandbox.clickhouse.query(totals), "6000\t3000\t0");
}
