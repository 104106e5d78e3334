//! The ClickHouse sink, and the SQL that ships with it.

mod changes;
mod columns;
mod faults;
mod history;
mod keep;
mod owners;
mod shipped_sql;
mod tables;

use std::ops::Range;
use std::path::Path;

use serde_json::json;
use tidemark_e2e::{Finished, Process, Record, Sandbox};

/// Sales, stored as they come.
const SALES: &str = r#"
    trigger = "50ms"
    kafka.partitions = 1
    store.sales.from = "sales"

    [stream.sales]
    time = "time"
    watermark = "0s"
    fields = { time = "timestamp", shop = "string", amount = "decimal(2)" }
"#;

/// Adds their totals for each minute and shop to [`SALES`].
const TOTALS: &str = r#"
    store.totals.from = "totals"

    [aggregate.totals]
    from = "sales"
    window = { size = "1m" }
    by = ["shop"]
    select = { sales = "count(*)", amount = "sum(amount)" }
"#;

const COUNT_AND_SUM: &str = "SELECT count(), sum(amount) FROM sales";

fn sale(time: &str, shop: &str, amount: f64) -> Record {
    Record::json(&json!({ "time": time, "shop": shop, "amount": amount }))
}

/// Sends a sale of each of these amounts, all at one instant.
fn sell(sandbox: &Sandbox, amounts: Range<u32>) {
    sandbox.produce("sales", amounts.map(|amount| sale("2025-04-20T10:00:00Z", "north", amount.into())));
}

fn with_sales_topic(sandbox: Sandbox) -> Sandbox {
    sandbox.create_topic("sales", 1);
    sandbox
}

fn run(sandbox: &Sandbox, command: &str, file: &Path, arguments: &[&str]) -> Finished {
    Process::run(sandbox.tidemark(command, file).args(arguments))
}

/// The engine, TTL and settings of `sales__rows`.
fn engine(sandbox: &Sandbox) -> String {
    let query = "SELECT engine_full FROM system.tables WHERE database = database() AND name = 'sales__rows'";
    sandbox.clickhouse.query(query)
}

/// The comment that the first release gives the table of [`SALES`]. `more` are further members.
fn first_release_comment(sandbox: &Sandbox, more: &str) -> String {
    let name = &sandbox.name;
    format!(
        r#"COMMENT '{{"tidemark_format":1,"pipeline":"{name}","job":"store.sales","time":"time","versioned":false{more}}}'"#
    )
}

/// Creates the table and the view of [`SALES`] as the first release does, with a `keep` of so many days.
fn create_as_first_release(sandbox: &Sandbox, keep: Option<i64>) {
    let database = &sandbox.clickhouse;
    database.using("default").query(&format!("CREATE DATABASE {}", sandbox.name));
    let ttl = keep.map(|days| format!("TTL toDateTime(`time`) + INTERVAL {} SECOND", days * 86_400));
    let keep = keep.map(|days| format!(r#","keep":"{days}d""#));
    database.query(&format!(
        "CREATE TABLE sales__rows (time DateTime64(6, 'UTC'), shop String, amount Decimal(38, 2), \
         tidemark_id UInt128, tidemark_stored_at DateTime64(6, 'UTC')) ENGINE = ReplacingMergeTree() \
         PARTITION BY toYYYYMM(time) ORDER BY (time, tidemark_id) {} {}",
        ttl.unwrap_or_default(),
        first_release_comment(sandbox, &keep.unwrap_or_default())
    ));
    database.query(&format!(
        "CREATE VIEW sales AS (SELECT time, shop, amount, tidemark_stored_at AS created_at \
         FROM {}.sales__rows FINAL) {}",
        sandbox.name,
        first_release_comment(sandbox, "")
    ));
}
