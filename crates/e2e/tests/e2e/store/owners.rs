//! What the owner of a database does to a store's table.

use tidemark_e2e::{Sandbox, sandbox};

use super::{COUNT_AND_SUM, SALES, TOTALS, run, sell, with_sales_topic};

const ADDITIONS: [&str; 7] = [
    "ADD COLUMN note String DEFAULT 'none'",
    "ADD COLUMN seen Int64",
    "ADD COLUMN loud String MATERIALIZED upper(shop)",
    "ADD COLUMN short String ALIAS left(shop, 1)",
    "ADD INDEX by_note note TYPE bloom_filter",
    "MODIFY SETTING deduplicate_merge_projection_mode = 'rebuild'",
    "ADD PROJECTION by_seen (SELECT seen, count() GROUP BY seen)",
];

fn alter(sandbox: &Sandbox, table: &str, change: &str) {
    sandbox.clickhouse.query(&format!("ALTER TABLE {table}__rows {change}"));
}

#[test]
fn the_owners_columns_and_indexes_outlast_starts_edits_and_resets() {
    let sandbox = with_sales_topic(sandbox!());
    let database = &sandbox.clickhouse;
    sandbox.up_until_end(&sandbox.pipeline(SALES));
    ADDITIONS.iter().for_each(|change| alter(&sandbox, "sales", change));
    let additions = || {
        database.query(
            "SELECT groupArray((name, type, default_kind, default_expression)), \
             (SELECT countMatches(create_table_query, 'INDEX by_note|PROJECTION by_seen') FROM system.tables \
              WHERE database = database() AND name = 'sales__rows') \
             FROM system.columns WHERE database = database() AND name IN ('note', 'seen', 'loud', 'short')",
        )
    };
    let before = additions();
    assert!(before.ends_with("\t2"), "{before}");
    sell(&sandbox, 1..3);
    sandbox.up_until_end(&sandbox.pipeline_with(SALES, "stream.sales.fields.till = 'int?'"));
    assert_eq!(additions(), before);

    let retyped = sandbox.pipeline_with(SALES, "stream.sales.fields.amount = 'float'");
    run(&sandbox, "reset", &retyped, &["store.sales"]).assert_success();
    sandbox.up_until_end(&retyped);
    assert_eq!(additions(), before);
    let rows = "SELECT amount, note, loud, short FROM sales__rows FINAL ORDER BY 1";
    assert_eq!(database.query(rows), "1\tnone\tNORTH\tn\n2\tnone\tNORTH\tn");

    for field in ["loud = 'string?'", "note = 'int?'"] {
        let file =
            sandbox.pipeline_with(SALES, &format!("stream.sales.fields = {{ amount = 'float', {field} }}"));
        run(&sandbox, "up", &file, &["--until-end"]).assert_code(1).assert_logged("Tidemark did not make");
        run(&sandbox, "reset", &file, &["store.sales"]).assert_code(1).assert_logged("Tidemark did not make");
    }
    let untimed = sandbox.pipeline(&SALES.replace(r#"time = "time""#, ""));
    run(&sandbox, "reset", &untimed, &["store.sales"]).assert_code(1).assert_logged("--discard-history");
    assert_eq!((additions(), database.query(COUNT_AND_SUM)), (before, "2\t3".to_owned()));
}

#[test]
fn a_column_that_is_narrowed_stops_the_store_at_the_insert() {
    let sandbox = with_sales_topic(sandbox!());
    let (file, database) = (sandbox.pipeline_with(SALES, TOTALS), &sandbox.clickhouse);
    let mut up = sandbox.up(&file);
    sell(&sandbox, 0..1);
    database.wait_for("SELECT sales FROM totals", "1");
    alter(&sandbox, "totals", "MODIFY COLUMN sales UInt8");
    sell(&sandbox, 0..300);
    let stored = || database.query("SELECT sales FROM totals__rows FINAL");
    tidemark_e2e::wait_until("a stop or a count", || up.status().is_some() || stored() != "1");
    assert_eq!(stored(), "1");
    up.finish().assert_code(1).assert_logged("changed outside Tidemark").assert_logged("`sales` is UInt8");

    // A type that a pipeline file could have made is not blamed on the file either.
    alter(&sandbox, "totals", "MODIFY COLUMN sales Float64");
    let again = run(&sandbox, "up", &file, &["--until-end"]).assert_code(1);
    assert!(!again.log.contains("pipeline file"), "{}", again.log);
    again.assert_logged("MODIFY COLUMN `sales` Int64");
    alter(&sandbox, "totals", "MODIFY COLUMN sales Int64");
    sandbox.up_until_end(&file);
    assert_eq!(stored(), "301");
}

#[test]
fn a_running_store_goes_on_after_harmless_changes_and_names_what_was_dropped() {
    let sandbox = with_sales_topic(sandbox!());
    let (file, database) = (sandbox.pipeline(SALES), &sandbox.clickhouse);
    let mut up = sandbox.up(&file);
    sell(&sandbox, 1..2);
    database.wait_for(COUNT_AND_SUM, "1\t1");
    alter(&sandbox, "sales", "MODIFY COLUMN amount Nullable(Decimal(38, 2))");
    alter(&sandbox, "sales", "MODIFY COLUMN shop LowCardinality(String)");
    sell(&sandbox, 2..3);
    database.wait_for(COUNT_AND_SUM, "2\t3");

    alter(&sandbox, "sales", "DROP COLUMN amount");
    sell(&sandbox, 3..4);
    database.wait_for(COUNT_AND_SUM, "3\t3");
    assert!(up.log().contains("the column `amount` was dropped outside Tidemark"));

    database.query("DROP TABLE sales__rows SYNC");
    sell(&sandbox, 4..5);
    database.wait_for(COUNT_AND_SUM, "1\t4");
    up.terminate().assert_success().assert_logged("its table was dropped outside Tidemark");
    run(&sandbox, "reset", &file, &["store.sales"]).assert_success();
    sandbox.up_until_end(&file);
    assert_eq!(database.query(COUNT_AND_SUM), "4\t10");
}
