//! Each destination, read back by something that is not Tidemark.

mod columns;
mod delta_log;
mod files;
mod other_runs;
mod postgres;
mod postgres_table;
mod ready;
mod times;
mod webhook;

use std::ops::Range;
use std::path::Path;
use std::process::Command;

use serde_json::{Value, json};
use tidemark_e2e::{Finished, Process, Record, Sandbox};

use crate::outside::confined;

const STREAM: &str = r#"
[stream.events]
time = "at"
fields = { n = "int", at = "timestamp", price = "decimal(6)", note = "string?", ratio = "float", paid = "bool", tags = "json" }
"#;

const NOTES: [Option<&str>; 4] = [None, Some(""), Some("a,\"b\"\n'); DROP TABLE x; --"), Some("서울 \\")];

/// More digits than a float holds.
fn price(n: i64) -> String {
    format!("{}.{:06}", 9_007_199_254_740_993 + n, n)
}

/// Event `n`, as Python prints what it reads.
fn expected(n: i64) -> Value {
    let day = format!("2025-04-{}", 20 + n % 2);
    json!({
        "n": n, "at": format!("{day} 09:00:00.{:06}+00:00", n + 1), "price": price(n), "note": NOTES[n as usize % 4],
        "ratio": n as f64 + 0.1, "paid": n % 3 == 0, "tags": format!("[{n}]"), "date": day,
    })
}

fn produce(sandbox: &Sandbox, numbers: Range<i64>) {
    let record = |n| {
        let mut event = expected(n);
        event["tags"] = json!([n]);
        Record::json(&event).partition((n % 3) as i32)
    };
    sandbox.produce("events", numbers.map(record));
}

/// `rows` must be events `0..count`, each once, in any order.
#[track_caller]
fn assert_events(what: &str, mut rows: Vec<Value>, count: i64) {
    rows.sort_by_key(|row| row["n"].as_i64());
    assert_eq!(rows.len() as i64, count, "rows in {what}");
    for (n, row) in (0..).zip(&rows) {
        for (column, value) in expected(n).as_object().unwrap() {
            assert_eq!(&row[column], value, "{column} of row {n} in {what}");
        }
    }
}

fn exporter(sandbox: &Sandbox, file: &Path) -> Command {
    confined(sandbox.service_command("exporter", file))
}

#[track_caller]
fn export_all(sandbox: &Sandbox, file: &Path) -> Finished {
    Process::run(exporter(sandbox, file).arg("--until-end"))
}
