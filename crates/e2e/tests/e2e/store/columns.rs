//! Each edit of a column gives the table of the new file, or is refused.

use std::path::PathBuf;

use serde_json::json;
use tidemark_e2e::{Record, Sandbox, sandbox};

use super::{SALES, TOTALS, create_as_first_release, run, sale, sell, with_sales_topic};

fn selecting(sandbox: &Sandbox, select: &str) -> PathBuf {
    sandbox.pipeline_with(SALES, &TOTALS.replace(r#"sales = "count(*)", amount = "sum(amount)""#, select))
}

fn shown(sandbox: &Sandbox, table: &str) -> String {
    sandbox
        .clickhouse
        .query(&format!("SELECT * EXCEPT created_at FROM {table} ORDER BY ALL FORMAT TSVWithNamesAndTypes"))
}

#[test]
fn a_renamed_column_keeps_its_values() {
    let sandbox = with_sales_topic(sandbox!());
    let steps = [
        ("userid = 'sum(amount)', n = 'max(amount)'", "userid"),
        ("userId = 'sum(amount)', n = 'max(amount)'", "userId"),
        ("n = 'max(amount)', 'a`b' = 'sum(amount)'", "`a\\`b`"),
    ];
    for (minute, (select, name)) in steps.into_iter().enumerate() {
        sandbox.produce(
            "sales",
            [1.0, 2.0].map(|amount| sale(&format!("2025-04-20T10:0{minute}:00Z"), "a", amount)),
        );
        sandbox.up_until_end(&selecting(&sandbox, select));
        let rows = sandbox.clickhouse.query(&format!("SELECT {name}, n FROM totals"));
        assert_eq!(rows, vec!["3\t2"; minute + 1].join("\n"), "{select}");
    }

    let swapped = selecting(&sandbox, "'a`b' = 'max(amount)', n = 'sum(amount)'");
    let before = shown(&sandbox, "totals");
    run(&sandbox, "up", &swapped, &["--until-end"])
        .assert_code(1)
        .assert_logged("another column of that name");
    let dotted = selecting(&sandbox, "n = 'max(amount)', 'a.b' = 'sum(amount)'");
    run(&sandbox, "up", &dotted, &["--until-end"]).assert_code(1).assert_logged("before a dot");
    assert_eq!(shown(&sandbox, "totals"), before);
    run(&sandbox, "reset", &swapped, &["totals"]).assert_success();
    sandbox.up_until_end(&swapped);
    assert_eq!(sandbox.clickhouse.query("SELECT groupArray(n) FROM totals"), "[3,3,3]");
}

#[test]
fn a_field_is_renamed_if_it_is_read_from_the_same_key() {
    let sandbox = with_sales_topic(sandbox!());
    let with = |field: &str| sandbox.pipeline(&SALES.replace(r#"shop = "string""#, field));
    let rows =
        |columns: &str| sandbox.clickhouse.query(&format!("SELECT {columns} FROM sales ORDER BY amount"));
    sell(&sandbox, 1..2);
    sandbox.up_until_end(&sandbox.pipeline(SALES));
    // The new column takes the old one's name in the same edit.
    let renamed =
        with("store = { type = 'string', from = 'shop' }, shop = { type = 'string?', from = 'mall' }");
    sell(&sandbox, 2..3);
    sandbox.up_until_end(&renamed);
    assert_eq!(rows("store, shop"), "north\t\\N\nnorth\t\\N");

    sell(&sandbox, 3..4);
    sandbox.up_until_end(&with("town = 'string?'"));
    assert_eq!(rows("town"), "\\N\n\\N\n\\N");
    sell(&sandbox, 4..5);
    sandbox.up_until_end(&with("store = { type = 'string', from = 'shop' }"));
    assert_eq!(rows("store"), "north\nnorth\n\\N\nnorth");
}

#[test]
fn what_may_be_a_rename_is_refused_on_a_table_that_records_no_origins() {
    let sandbox = with_sales_topic(sandbox!());
    create_as_first_release(&sandbox, None);
    sandbox.clickhouse.query("INSERT INTO sales__rows VALUES ('2025-04-20 09:00:00', 'south', 1, 1, now())");
    let renamed =
        sandbox.pipeline(&SALES.replace(r#"shop = "string""#, "store = { type = 'string', from = 'shop' }"));
    sell(&sandbox, 2..3);
    let advice = "RENAME COLUMN `shop` TO `store`";
    run(&sandbox, "up", &renamed, &["--until-end"]).assert_code(1).assert_logged(advice);
    sandbox.clickhouse.query(&format!("ALTER TABLE sales__rows {advice}"));
    sandbox.up_until_end(&renamed);
    assert_eq!(sandbox.clickhouse.query("SELECT store FROM sales ORDER BY amount"), "south\nnorth");
}

#[test]
fn after_a_reset_each_edit_gives_what_a_first_run_stores() {
    let sandbox = with_sales_topic(sandbox!());
    let event =
        json!({ "time": "2025-04-20T10:00:00Z", "shop": "7", "amount": 1.25, "till": 1, "paid": true });
    sandbox.produce("sales", [Record::json(&event)]);
    let edits = [
        "shop = 'string', amount = 'decimal(2)?', paid = 'bool?'",
        "shop = 'int', amount = 'decimal(4)', till = 'int'",
        "amount = 'string', paid = 'string', till = 'float?'",
    ];
    for (number, fields) in edits.into_iter().enumerate() {
        let text = SALES.replace(r#"shop = "string", amount = "decimal(2)""#, fields);
        let file = sandbox.pipeline_with(&text, &format!("store.first{number}.from = 'sales'"));
        run(&sandbox, "reset", &file, &["store.sales"]).assert_success();
        sandbox.up_until_end(&file);
        assert_eq!(shown(&sandbox, "sales"), shown(&sandbox, &format!("first{number}")));
        assert_eq!(sandbox.clickhouse.query("SELECT toString(amount) FROM sales"), "1.25");
    }
}

#[test]
fn odd_names_can_be_added_dropped_and_reset() {
    let sandbox = with_sales_topic(sandbox!());
    let names = [
        "Shop",
        "select",
        "NULL",
        "_part",
        "a b",
        "shop.size",
        "日本",
        "1",
        "version",
        "is_deleted",
        " TTL x",
        "a?b",
        "{p0:String}",
    ];
    let fields: String = names.iter().map(|name| format!("stream.sales.fields.{name:?} = 'int'\n")).collect();
    let (plain, odd) = (sandbox.pipeline(SALES), sandbox.pipeline_with(SALES, &fields));
    let mut event = json!({ "time": "2025-04-20T10:00:00Z", "shop": "north", "amount": 1 });
    names.iter().zip(0..).for_each(|(name, value)| event[name] = value.into());
    sandbox.up_until_end(&plain);
    sandbox.produce("sales", [Record::json(&event)]);
    let check = || {
        let rows = sandbox.clickhouse.rows("SELECT * FROM sales");
        assert_eq!(names.map(|name| &rows[0][name]), names.map(|name| &event[name]));
    };
    sandbox.up_until_end(&odd);
    check();
    sandbox.up_until_end(&plain);
    run(&sandbox, "reset", &odd, &["store.sales", "--to", "2025-01-01"]).assert_success();
    sandbox.up_until_end(&odd);
    check();

    let reserved = sandbox.pipeline_with(SALES, "stream.sales.fields.tidemark_id = 'int?'");
    run(&sandbox, "reset", &reserved, &["store.sales"]).assert_code(1).assert_logged("needs the name");
    check();
}
