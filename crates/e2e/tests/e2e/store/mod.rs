//! The ClickHouse sink, and the SQL that ships with it.

mod changes;
mod faults;
mod shipped_sql;
mod tables;

use std::ops::Range;

use serde_json::json;
use tidemark_e2e::{Record, Sandbox};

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
