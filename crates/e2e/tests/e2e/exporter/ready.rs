//! The ready pipelines that export, under `tidemark up`, against a recount of their input topics.

use std::collections::BTreeMap;
use std::path::Path;

use jiff::{SignedDuration, Timestamp};
use serde_json::{Value, json};
use tidemark_e2e::{Process, Record, Sandbox, repository, sandbox};

use crate::outside::{Postgres, Python};

fn generate(file: &Path, arguments: &str) {
    let mut generate = tidemark_e2e::command("tidemark");
    generate.arg("generate").args(arguments.split(' ')).arg("--fast").arg("--pipeline").arg(file);
    Process::run(&mut generate).assert_success();
}

fn text<'a>(row: &'a Value, column: &str) -> &'a str {
    row[column].as_str().unwrap()
}

fn time(row: &Value, column: &str) -> Timestamp {
    text(row, column).parse().unwrap()
}

#[track_caller]
fn assert_nothing_turned_away(sandbox: &Sandbox) {
    assert_eq!([sandbox.read_json("dead_letters"), sandbox.read_json("late_events")].concat(), [""; 0]);
}

#[test]
fn devices_fills_its_archive_its_console_and_its_tables() {
    let sandbox = sandbox!();
    let Some(python) = Python::fetch() else { return };
    let file = sandbox.shipped_pipeline_with("devices.toml", "kafka.partitions = 1");
    sandbox.create_topic("stream_data_topic", 2);
    generate(&file, "devices --rate 5 --count 600 --start 2025-04-20T23:59:00Z");
    let console = sandbox.up_until_end(&file).stdout;

    let (sent, archived) =
        (sandbox.read_json("stream_data_topic"), python.run("parquet", sandbox.path("output/readings")));
    let sorted = |rows: &[Value]| {
        let rest = |row: &Value| json!([row["device_id"], row["status"], row["value"].as_f64()]).to_string();
        let mut rows = Vec::from_iter(rows.iter().map(|row| (time(row, "timestamp"), rest(row))));
        rows.sort();
        rows
    };
    assert_eq!((archived.len(), sorted(&archived)), (600, sorted(&sent)));
    assert!(archived.iter().all(|row| text(row, "date") == &text(row, "timestamp")[..10]));

    let last_table = console.rsplit("export.status_table").next().unwrap().replace(' ', "");
    let mut counts = BTreeMap::<_, usize>::new();
    sent.iter().for_each(|row| *counts.entry(text(row, "status")).or_default() += 1);
    for (status, count) in counts {
        assert!(last_table.contains(&format!("│{status}┆{count}│")), "{status} {count}: {last_table}");
    }
    for table in ["status_counts", "tumbling", "hourly"] {
        assert_eq!(sandbox.clickhouse.query(&format!("SELECT sum(count) FROM {table}")), "600", "{table}");
    }
    assert_nothing_turned_away(&sandbox);
}

#[test]
fn shop_lists_its_unpaid_orders_in_postgres() {
    let sandbox = sandbox!();
    let Some(postgres) = Postgres::start() else { return };
    let file = sandbox.shipped_pipeline_with("shop.toml", "kafka.partitions = 1");
    std::fs::copy(repository("pipelines/product_catalog.csv"), sandbox.path("product_catalog.csv")).unwrap();
    generate(&file, "shop --rate 0.5 --count 6000 --users 400 --start -1d");
    // A paid order of today takes the watermark past all the others.
    let last = json!({
        "order_id": "last", "user_id": "U1", "product_id": "P001", "amount": 1, "payment_id": "last",
        "payment_method": "card", "time": Timestamp::now().as_millisecond() - 60_000,
    });
    let (orders, payments) = (sandbox.read_json("orders"), sandbox.read_json("payments"));
    ["orders", "payments"].iter().for_each(|topic| sandbox.produce(topic, [Record::json(&last)]));
    let mut up = sandbox.tidemark("up", &file);
    Process::run(up.arg("--until-end").env("POSTGRES_URL", postgres.url())).assert_success();

    let pays = |payment: &Value, order: &Value| {
        payment["order_id"] == order["order_id"]
            && time(payment, "time").duration_since(time(order, "time")) <= SignedDuration::from_hours(4)
    };
    let unpaid = orders.iter().filter(|order| !payments.iter().any(|payment| pays(payment, order)));
    let line =
        |order: &Value| format!("{}|{:.2}", text(order, "order_id"), order["amount"].as_f64().unwrap());
    let mut expected = Vec::from_iter(unpaid.map(line));
    expected.sort();
    assert!((1..orders.len()).contains(&expected.len()));
    assert_eq!(
        postgres.query("SELECT order_id, amount FROM unmatched_orders ORDER BY 1"),
        expected.join("\n")
    );
    let clicks = sandbox.read("clicks").len();
    assert_eq!(sandbox.clickhouse.query("SELECT sum(click_count) FROM funnel"), clicks.to_string());
    assert_nothing_turned_away(&sandbox);
}
