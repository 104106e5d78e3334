//! `tidemark init` writes a file that runs on its own sample.

use std::fs;

use serde_json::{Value, json};
use tidemark_e2e::{Process, Record, command, json_lines, sandbox};

/// The new file, and the rows of its aggregate.
pub fn init_and_run(name: &str, sample: impl AsRef<[u8]>) -> (toml::Table, Vec<Value>) {
    let folder = tempfile::tempdir().unwrap();
    let tidemark =
        |arguments: &[&str]| Process::run(command("tidemark").args(arguments).current_dir(&folder));
    fs::write(folder.path().join(name), sample).unwrap();
    tidemark(&["init", name, "--output", "p.toml"]).assert_success();
    tidemark(&["init", name, "--output", "p.toml"]).assert_code(1).assert_logged("exists");
    tidemark(&["run", "p.toml", "--input", &format!("events={name}"), "--output", "out"]).assert_success();
    let read = |path| fs::read_to_string(folder.path().join(path)).unwrap();
    assert_eq!(read("out/dead_letters.jsonl"), "");
    (read("p.toml").parse().unwrap(), json_lines(&read("out/totals.jsonl")))
}

fn assert_fields(file: &toml::Table, expected: &str) {
    assert_eq!(file["stream"]["events"]["fields"].as_table(), Some(&expected.parse().unwrap()));
}

#[test]
fn a_spreadsheet_gives_types_a_time_and_an_aggregate() {
    let (file, rows) = init_and_run(
        "My Orders.csv",
        "Orders in April\n\nOrder ID;Placed;Country;Price (€);Zip;Paid;Items;case\n\
         1;12/04/2025 10:00;DE;1,50;01067;true;1;0,5\n2;13/04/2025 10:10;DE;2,25;10115;FALSE;;1,5\n\
         3;13/04/2025 10:20;DE;4;10115;true;3;2,5\n4;13/04/2025 10:30;DE;0,1;10115;true;2;2\n",
    );
    assert_fields(
        &file,
        "order_id = { type = 'string', from = 'Order ID' }\nplaced = { type = 'timestamp', from = 'Placed' }\n\
         country = { type = 'string', from = 'Country' }\nprice = { type = 'decimal(6)', from = 'Price (€)' }\n\
         zip = { type = 'string', from = 'Zip' }\npaid = { type = 'bool', from = 'Paid' }\n\
         items = { type = 'int?', from = 'Items' }\ncase = 'float'",
    );
    let totals: Vec<_> = rows
        .iter()
        .map(|row| json!([row["window_start"], row["event_count"], row["total_price"], row["avg_case"]]))
        .collect();
    assert_eq!(
        totals,
        [json!(["2025-04-12T10:00:00.000Z", 1, 1.5, 0.5]), json!(["2025-04-13T10:00:00.000Z", 3, 6.35, 2.0])]
    );
}

#[test]
fn nested_json_and_awkward_keys_are_read_back() {
    let (file, rows) = init_and_run(
        "a.jsonl",
        r#"{"meta":{"ts":20250420143255123,"seen":1745159575},"tags":["a"],"${HOME}\"\n":1,"국가":"KR"}
{"meta":{"ts":20250420143256000,"seen":1745159576},"tags":[],"${HOME}\"\n":2}"#,
    );
    assert_fields(
        &file,
        r#"meta_ts = { type = 'timestamp', from = 'meta.ts', format = '%Y%m%d%H%M%S%3f' }
           meta_seen = { type = 'int', from = 'meta.seen' }
           tags = 'json'
           home = { type = 'int', from = "$${HOME}\"\n" }
           "국가" = 'string?'"#,
    );
    assert_eq!(
        (&rows[0]["window_start"], &rows[0]["event_count"]),
        (&json!("2025-04-20T14:32:00.000Z"), &json!(2))
    );
}

#[test]
fn an_ambiguous_date_is_not_guessed() {
    let (file, rows) = init_and_run("a.csv", "date,n\n03/04/2025,1\n05/04/2025,2\n");
    assert_fields(&file, "date = 'string'\nn = 'int'");
    assert_eq!(rows[0]["event_count"], 2);
}

#[test]
fn a_spoilt_number_gets_a_note_and_a_trailing_separator_no_field() {
    let folder = tempfile::tempdir().unwrap();
    fs::write(folder.path().join("a.csv"), "price,cost,n,\n$1.50,1,1,\n$2,n/a,2,\n$3,3,3,\n").unwrap();
    let made =
        Process::run(command("tidemark").args(["init", "a.csv"]).current_dir(&folder)).assert_success();
    assert_fields(&made.stdout.parse().unwrap(), "price = 'string'\ncost = 'string'\nn = 'int'");
    made.assert_logged("`price` looks like a number").assert_logged("`cost` looks like a number");
}

#[test]
fn a_topic_with_a_few_bad_records_is_a_sample_too() {
    let sandbox = sandbox!();
    sandbox.create_topic("in", 2);
    let good = (0..200).map(|n| json!({"timestamp": 1_745_159_575_000_i64 + n, "revenue": 0.25}).to_string());
    let bad = ["{", r#"{"timestmp":1745159575000,"revenue":1}"#].map(String::from);
    sandbox.produce("in", good.chain(bad).map(Record::new));
    let init = |topic: &str| {
        Process::run(command("tidemark").args(["init", topic, "--brokers", &sandbox.kafka.brokers]))
    };
    let file: toml::Table = init(&sandbox.topic("in")).assert_success().stdout.parse().unwrap();
    assert_fields(&file, "timestamp = 'timestamp'\nrevenue = 'decimal(6)'");
    assert_eq!(file["stream"]["events"]["topic"].as_str(), Some(sandbox.topic("in").as_str()));
    init(&sandbox.topic("none")).assert_code(1).assert_logged("no such topic");
}
