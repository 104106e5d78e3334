//! Transforms, joins, stream options and the ready pipelines.

mod faults;
mod ready;
mod recount;
mod spooling;
mod state;
mod streams;

use jiff::Timestamp;
use serde_json::{Value, json};
use tidemark_e2e::{Record, Sandbox};

/// 2025-04-20T00:00:00Z.
const START_MS: i64 = 1_745_107_200_000;

/// A stream of [`event`]s.
const EVENTS: &str = r#"
[stream.events]
time = "time"
watermark = "5s"
fields = { id = "int", time = "timestamp" }
"#;

const COPY: &str = "[transform.out]\nfrom = 'events'\n";

/// A time as Tidemark spells it.
fn at(second: i64) -> String {
    format!("{:.3}", Timestamp::from_millisecond(START_MS + second * 1000).unwrap())
}

fn event(id: i64, second: i64) -> Record {
    Record::json(&json!({ "id": id, "time": at(second) }))
}

/// The sorted `id`s of a topic's rows.
fn ids(sandbox: &Sandbox, topic: &str) -> Vec<i64> {
    sorted(sandbox.read_json(topic).iter().map(|row| int(row, "id")))
}

fn sorted<T: Ord>(items: impl IntoIterator<Item = T>) -> Vec<T> {
    let mut items = Vec::from_iter(items);
    items.sort();
    items
}

#[track_caller]
fn int(row: &Value, column: &str) -> i64 {
    row[column].as_i64().unwrap_or_else(|| panic!("no int `{column}` in {row}"))
}

#[track_caller]
fn text<'a>(row: &'a Value, column: &str) -> &'a str {
    row[column].as_str().unwrap_or_else(|| panic!("no text `{column}` in {row}"))
}
