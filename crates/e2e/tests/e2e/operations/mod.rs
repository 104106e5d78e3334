//! What operators, producers and brokers do around a job in an ordinary year.

mod coordinator;
mod disk;
mod elections;
mod handover;
mod quota;
mod remade;
mod sizes;
mod stalls;
mod timestamps;

use std::ops::Range;
use std::path::Path;

use serde_json::{Value, json};
use tidemark_e2e::{Finished, Process, Record, Sandbox};

const STREAM: &str = r#"
[stream.events]
time = "at"
watermark = "0s"
fields = { n = "int", at = "timestamp", note = "string" }
"#;

const COPY: &str = "[transform.copy]\nfrom = 'events'\n";
const TOTAL: &str = "[aggregate.total]\nfrom = 'events'\nselect = { events = 'count(*)', sum = 'sum(n)' }\n";
const MINUTES: &str = "[aggregate.minutes]\nfrom = 'events'\nwindow = { size = '1m' }\nmode = 'append'\nselect = { events = 'count(*)' }\n";
const FILES: &str = "[export.files]\nfrom = 'events'\nto = 'files'\nformat = 'jsonl'\npath = 'out'\n";
const COLLECT: &str = "[collect.files]\nfrom = 'files'\nto = 'events'\npath = 'in'\n";
const GO_ON: &str = "stream.events.on_data_loss = 'continue'";

/// For a test that has a Kafka of its own and stores nothing.
const NO_CLICKHOUSE: &str = "http://127.0.0.1:1";

/// 2025-04-20T00:00:00Z.
const MIDNIGHT: i64 = 1_745_107_200;

fn event(n: i64, second: i64, note: &str) -> Record {
    Record::json(&json!({ "n": n, "at": MIDNIGHT + second, "note": note }))
}

/// All at one instant, so that only their identities keep them apart in ClickHouse.
fn simultaneous(numbers: Range<i64>) -> impl Iterator<Item = Record> {
    numbers.map(|n| event(n, 0, ""))
}

fn lines(records: impl Iterator<Item = Record>) -> Vec<u8> {
    records.filter_map(|record| record.payload).collect::<Vec<_>>().join(&b'\n')
}

fn work_off(sandbox: &Sandbox, file: &Path) -> Finished {
    Process::run(sandbox.tidemark("up", file).arg("--until-end"))
}

/// The `n` of each row, in order.
fn numbers(rows: &[Value]) -> Vec<i64> {
    let mut numbers: Vec<i64> = rows.iter().map(|row| row["n"].as_i64().unwrap()).collect();
    numbers.sort_unstable();
    numbers
}

/// The newest count and sum of [`TOTAL`].
fn total(sandbox: &Sandbox) -> (i64, i64) {
    let rows = sandbox.read_json("total");
    let newest = rows.iter().max_by_key(|row| row["version"].as_i64());
    newest.map_or((0, 0), |row| (row["events"].as_i64().unwrap(), row["sum"].as_i64().unwrap()))
}

fn total_of(numbers: Range<i64>) -> (i64, i64) {
    (numbers.end - numbers.start, numbers.sum())
}

/// The rows of every file that an export of JSON lines wrote into a folder.
fn exported(sandbox: &Sandbox, folder: &str) -> Vec<Value> {
    let files = std::fs::read_dir(sandbox.path(folder)).unwrap().map(|file| file.unwrap().path());
    let parts = files.filter(|file| file.file_name().unwrap().to_string_lossy().starts_with("part-"));
    parts.flat_map(|file| tidemark_e2e::json_lines(&std::fs::read_to_string(file).unwrap())).collect()
}
