//! Updates that do not follow from a few new events: those of many overlapping windows, and those after an edit.

use std::collections::BTreeSet;

use serde_json::json;
use tidemark_e2e::{Received, Record, sandbox};

use super::BASE;

const USERS: &str = r#"
    kafka.partitions = 1

    [stream.events]
    time = "timestamp"
    fields = { timestamp = "timestamp", user = "string", cents = "int" }

    [aggregate.users]
    from = "events"
    by = ["user"]
    select = { cents = "sum(cents)" }
"#;

fn event(user: &str, cents: i64) -> Record {
    Record::json(&json!({ "timestamp": BASE, "user": user, "cents": cents }))
}

#[test]
fn the_updates_of_many_overlapping_windows_take_several_transactions() {
    const KEYS: usize = 40;
    let sandbox = sandbox!();
    let file = sandbox.pipeline_with(USERS, "aggregate.users.window = { size = '1h', slide = '10s' }");
    sandbox.create_topic("events", 1);
    // Long keys make 57 MB of rather few rows.
    sandbox.produce("events", (0..KEYS).map(|user| event(&format!("{user:02000}"), 1)));
    sandbox.up_until_end(&file);

    let rows = sandbox.read("users");
    let keys = BTreeSet::from_iter(rows.iter().map(|row| &row.key));
    assert_eq!([rows.len(), keys.len()], [KEYS * 360; 2]);
    // The marker that ends a transaction takes an offset.
    let transactions = rows.chunk_by(|row, next| next.offset == row.offset + 1);
    let bytes = |row: &Received| row.key.iter().chain(&row.payload).map(Vec::len).sum::<usize>();
    let largest = transactions.map(|rows| rows.iter().map(bytes).sum::<usize>()).max().unwrap();
    assert!(largest < 32 << 20, "a transaction had {largest} bytes");
}

#[test]
fn an_edit_of_having_or_of_a_derived_column_reaches_groups_that_get_no_new_event() {
    let sandbox = sandbox!();
    sandbox.create_topic("events", 1);
    sandbox.produce("events", [event("a", 1), event("b", 20), event("c", 300)]);
    let table_after = |having: &str, billed: &str| {
        let job = format!("having = '{having}', select = {{ billed = '{billed}' }}");
        let changes = format!("aggregate.users = {{ {job} }}\nstore.users.from = 'users'");
        sandbox.up_until_end(&sandbox.pipeline_with(USERS, &changes));
        sandbox.clickhouse.query("SELECT concat(user, ' ', toString(billed)) FROM users ORDER BY user")
    };
    assert_eq!(table_after("cents > 10", "cents"), "b 20\nc 300");
    assert_eq!(table_after("cents < 100", "cents * 2"), "a 2\nb 40");

    let sent = sandbox.read("users").len();
    assert_eq!(table_after("cents < 100", "cents * 2"), "a 2\nb 40");
    assert_eq!(sandbox.read("users").len(), sent);
}
