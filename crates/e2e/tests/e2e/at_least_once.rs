//! A transform with `delivery = "at_least_once"`.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use serde_json::json;
use tidemark_e2e::{Record, Service, sandbox, wait_for_eq, wait_until};

/// With this trigger, a row that is seen was written outside a commit, and every kill comes before one.
const JOBS: &str = r#"
[stream.events]
time = "time"
fields = { n = "int", time = "timestamp" }
[transform.even]
from = "events"
where = "n % 2 = 0"
delivery = "at_least_once"
trigger = "1h"
[store.even]
from = "even"
"#;

fn events(numbers: Range<i64>) -> impl Iterator<Item = Record> {
    numbers.map(|n| Record::json(&json!({ "n": n, "time": 1_735_689_600 + n })))
}

#[test]
fn rows_come_before_any_commit_and_after_kills_a_store_has_each_once() {
    let sandbox = sandbox!();
    sandbox.create_topic("events", 3);
    let file = sandbox.pipeline(JOBS);
    let identities = || {
        let mut all = BTreeMap::<i64, BTreeSet<Vec<u8>>>::new();
        for row in sandbox.read("even") {
            all.entry(row.json()["n"].as_i64().unwrap()).or_default().insert(row.headers[0].1[..17].to_vec());
        }
        all
    };
    sandbox.produce("events", [Record::new("{")]);
    for round in 1..=3 {
        let mut service = Service::spawn(sandbox.tidemark("up", &file).args(["--instance", "only"]));
        service.wait_ready();
        sandbox.produce("events", events((round - 1) * 2000..round * 2000));
        match round {
            2 => wait_until("a new row", || identities().len() > 1000),
            _ => wait_for_eq("the rows", round as usize * 1000, || identities().len()),
        }
        service.kill();
    }
    sandbox.up_until_end(&file);

    assert!(sandbox.read("even").len() > 3000, "no row was written twice");
    assert_eq!(Vec::from_iter(identities().into_keys()), Vec::from_iter((0..6000).step_by(2)));
    assert!(identities().values().all(|ids| ids.len() == 1));
    assert_eq!(sandbox.clickhouse.query("SELECT count(), sum(n) FROM even"), "3000\t8997000");
    assert_eq!(sandbox.read_json("dead_letters").len(), 1);
}
