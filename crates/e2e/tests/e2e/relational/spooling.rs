//! Output that an operator makes in one call, and that is too large for one transaction.

use std::collections::BTreeSet;

use serde_json::json;
use tidemark_e2e::{Process, Record, sandbox, wait_until};

const ROWS: usize = 1000;

#[test]
fn it_takes_several_transactions_and_comes_once_through_a_kill() {
    let sandbox = sandbox!();
    // A column's name is in each output record and not in the shuffle topic, so one chunk makes 100 MB.
    let long = "n".repeat(100_000);
    let file = sandbox.pipeline(&format!(
        r#"
        kafka.partitions = 1
        trigger = "1h"
        stream.events = {{ time = "time", fields = {{ time = "timestamp", id = "int" }} }}
        [transform.once]
        from = "events"
        select = {{ id = "id", {long} = "1" }}
        dedupe = {{ on = ["id"], within = "1h" }}
        "#
    ));
    sandbox.create_topic("events", 1);
    sandbox.create_topic("once", 1);
    let event = |n: usize| Record::json(&json!({ "time": 1_745_157_600, "id": n % ROWS }));
    sandbox.produce("events", (0..2 * ROWS).map(event));

    let mut first = Process::spawn(sandbox.tidemark("up", &file).arg("--until-end"));
    wait_until("the first rows are sent", || !sandbox.read("once").is_empty());
    first.kill();
    sandbox.up_until_end(&file);

    let rows = sandbox.read("once");
    let ids = BTreeSet::from_iter(rows.iter().map(|row| row.json()["id"].as_u64()));
    assert_eq!([rows.len(), ids.len()], [ROWS; 2]);
    // The marker that ends a transaction takes an offset.
    let most = rows.chunk_by(|row, next| next.offset == row.offset + 1).map(<[_]>::len).max().unwrap();
    assert!(most * long.len() < 32 << 20, "a transaction had {most} rows");
}
