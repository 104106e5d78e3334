//! A table follows its pipeline file, and loses nothing on the way.

use std::path::Path;

use serde_json::json;
use tidemark_e2e::{Finished, Process, Record, Sandbox, now_ms, sandbox};

use super::{SALES, TOTALS, sale, sell, with_sales_topic};

/// 2025-04-20T10:00:00Z.
const TEN_O_CLOCK: i64 = 1_745_143_200_000;

fn sale_at(millis: i64, amount: f64) -> Record {
    Record::json(&json!({ "time": millis, "shop": "north", "amount": amount })).timestamp_ms(millis)
}

fn reset(sandbox: &Sandbox, file: &Path, job: &str, to: &str) -> Finished {
    Process::run(sandbox.tidemark("reset", file).args([job, "--to", to]))
}

#[test]
fn a_row_older_or_newer_than_a_column_has_null_there() {
    let sandbox = with_sales_topic(sandbox!());
    let plain = sandbox.pipeline(SALES);
    sell(&sandbox, 1..2);
    sandbox.up_until_end(&plain);

    let wider = sandbox.pipeline_with(SALES, "stream.sales.fields = { till = 'int', shop = 'string?' }");
    sandbox.produce("sales", [Record::json(&json!({ "time": TEN_O_CLOCK, "amount": 2, "till": 7 }))]);
    sandbox.up_until_end(&wider);
    let rows =
        |table| sandbox.clickhouse.query(&format!("SELECT amount, shop, till FROM {table} ORDER BY 1"));
    assert_eq!(rows("sales"), "1\tnorth\t\\N\n2\t\\N\t7");

    let narrower = sandbox.pipeline(&SALES.replace(r#", amount = "decimal(2)""#, ""));
    sell(&sandbox, 3..4);
    sandbox.up_until_end(&narrower);
    let shown = "SELECT groupArray(name) FROM system.columns WHERE database = database() AND table = 'sales'";
    assert_eq!(sandbox.clickhouse.query(shown), "['time','shop','created_at']");
    assert_eq!(rows("sales__rows"), "1\tnorth\t\\N\n2\t\\N\t7\n\\N\tnorth\t\\N");
}

#[test]
fn a_changed_type_stops_the_sink_until_a_reset_that_harms_no_older_row() {
    let sandbox = with_sales_topic(sandbox!());
    sandbox.produce("sales", [sale_at(TEN_O_CLOCK, 1.25), sale_at(TEN_O_CLOCK + 3_600_000, 2.0)]);
    sandbox.up_until_end(&sandbox.pipeline(SALES));
    let database = &sandbox.clickhouse;
    let older = "SELECT amount, created_at FROM sales WHERE toHour(time) = 10";
    let before = database.query(older);

    let finer = sandbox.pipeline_with(SALES, "stream.sales.fields.amount = 'decimal(4)'");
    Process::run(sandbox.tidemark("up", &finer).arg("--until-end"))
        .assert_code(1)
        .assert_logged("the column `amount`")
        .assert_logged("tidemark reset FILE store.sales");

    let coarser = sandbox.pipeline_with(SALES, "stream.sales.fields.amount = 'decimal(1)'");
    reset(&sandbox, &coarser, "store.sales", "2025-04-20T11:00:00Z").assert_code(1).assert_logged("\"1.25\"");
    assert_eq!(database.query("SELECT count() FROM sales"), "2");

    reset(&sandbox, &finer, "store.sales", "2025-04-20T11:00:00Z").assert_success();
    assert_eq!(database.query("SELECT count() FROM sales"), "1");
    sandbox.up_until_end(&finer);
    assert_eq!(
        database.query("SELECT sum(amount), any(toTypeName(amount)) FROM sales"),
        "3.25\tDecimal(38, 4)"
    );
    assert_eq!(database.query(older), before);

    let text = sandbox.pipeline_with(SALES, "stream.sales.fields.amount = 'float'");
    reset(&sandbox, &text, "store.sales", "earliest").assert_success();
    sandbox.up_until_end(&text);
    assert_eq!(database.query("SELECT sum(amount), any(toTypeName(amount)) FROM sales"), "3.25\tFloat64");
}

#[test]
fn a_reset_leaves_no_row_of_the_old_groups_and_no_reject_twice() {
    let sandbox = with_sales_topic(sandbox!());
    let late = sale("2025-04-20T09:00:00Z", "south", 9.0);
    let with =
        |totals: &str| sandbox.pipeline_with(SALES, &format!("store.late.from = 'late_events'\n{totals}"));
    sandbox.produce("sales", [sale_at(TEN_O_CLOCK, 1.0), sale("2025-04-20T10:00:01Z", "south", 2.0)]);
    sandbox.up_until_end(&with(TOTALS));
    sandbox.produce("sales", [late]);
    sandbox.up_until_end(&with(TOTALS));
    assert_eq!(sandbox.clickhouse.query("SELECT sum(rows) FROM late"), "1");

    let all_shops = with(&TOTALS.replace(r#"by = ["shop"]"#, "").replace(r#"window = { size = "1m" }"#, ""));
    reset(&sandbox, &all_shops, "totals", "earliest").assert_success();
    sandbox.up_until_end(&all_shops);
    assert_eq!(sandbox.clickhouse.query("SELECT * EXCEPT created_at FROM totals"), "3\t12");
    assert_eq!(sandbox.clickhouse.query("SELECT count() FROM late"), "0");
}

#[test]
fn keep_lets_old_rows_expire_but_not_a_running_total() {
    let sandbox = with_sales_topic(sandbox!());
    let running = TOTALS.replace(r#"window = { size = "1m" }"#, "");
    let keeping = |keep: &str| sandbox.pipeline_with(SALES, &format!("{keep}\n{running}"));
    let stored = || {
        sandbox.clickhouse.query("OPTIMIZE TABLE sales__rows FINAL");
        sandbox.clickhouse.query("OPTIMIZE TABLE totals__rows FINAL");
        sandbox.clickhouse.query("SELECT (SELECT sum(amount) FROM sales), sum(amount) FROM totals")
    };
    sandbox.produce("sales", [sale_at(TEN_O_CLOCK, 1.0), sale_at(now_ms(), 2.0)]);
    sandbox.up_until_end(&keeping(""));
    assert_eq!(stored(), "3\t3");

    sandbox.up_until_end(&keeping("store.sales.keep = '7d'\nstore.totals.keep = '7d'"));
    assert_eq!(stored(), "2\t3");

    sandbox.produce("sales", [sale_at(TEN_O_CLOCK, 4.0)]);
    sandbox.up_until_end(&keeping(""));
    assert_eq!(stored(), "6\t7");
}
