//! What users see in the tables, and whose tables they are.

use serde_json::{Value, json};
use tidemark_e2e::{Process, Record, sandbox};

use super::{COUNT_AND_SUM, SALES, TOTALS, sale, sell, with_sales_topic};

#[test]
fn every_type_arrives_exactly_and_a_time_out_of_range_is_a_dead_letter() {
    let sandbox = with_sales_topic(sandbox!());
    let more = r#"
        store.dead_letters.from = "dead_letters"
        [stream.sales.fields]
        amount = "decimal(6)"
        units = "int?"
        weight = "float?"
        paid = "bool?"
        created_at = "timestamp?"
    "#;
    let records = [
        r#"{"time":"2025-04-20T10:00:00.000001Z","shop":"a","amount":-99999999999999999999999999999999.999999,
            "units":-9223372036854775808,"weight":0.1,"paid":true,"created_at":"1900-01-01T00:00:00Z"}"#,
        r#"{"time":"2025-04-20T10:00:01Z","shop":"b","amount":1,"created_at":"2300-01-01T00:00:00Z"}"#,
        r#"{"time":"2025-04-20T10:00:02Z","shop":"","amount":0.000001}"#,
    ];
    sandbox.produce("sales", records.map(Record::new));
    sandbox.up_until_end(&sandbox.pipeline_with(SALES, more));
    assert_eq!(
        sandbox.clickhouse.query("SELECT * FROM sales ORDER BY time"),
        "2025-04-20 10:00:00.000001\ta\t-99999999999999999999999999999999.999999\t-9223372036854775808\t0.1\t\
         true\t1900-01-01 00:00:00.000000\n2025-04-20 10:00:02.000000\t\t0.000001\t\\N\t\\N\t\\N\t\\N"
    );
    let letters = sandbox.clickhouse.query("SELECT reason FROM dead_letters");
    assert!(letters.contains("`created_at`") && letters.ends_with("years 1900 to 2299"), "{letters}");
}

#[test]
fn text_that_looks_like_sql_stays_text_in_values_and_in_names() {
    let sandbox = with_sales_topic(sandbox!());
    let column = r"a`b\ ?{p0:String}'); --";
    let texts = ["'; DROP TABLE x", "<script>alert(1)</script>", "=1+1", "\\", "\\N", "a\tb\nc\0", "?", "😀"];
    let record = |text| json!({ "time": "2025-04-20T10:00:00Z", "shop": text, "amount": 1, column: text });
    sandbox.produce("sales", texts.map(|text| Record::json(&record(text))));
    sandbox
        .up_until_end(&sandbox.pipeline_with(SALES, &format!("stream.sales.fields.{column:?} = 'string'")));
    let rows = sandbox.clickhouse.rows("SELECT * FROM sales__rows ORDER BY tidemark_id");
    for name in ["shop", column] {
        assert_eq!(rows.iter().map(|row| row[name].clone()).collect::<Vec<_>>(), texts.map(Value::from));
    }
}

#[test]
fn no_filter_brings_back_an_old_version_or_a_deleted_row() {
    let sandbox = with_sales_topic(sandbox!());
    let file = sandbox.pipeline_with(SALES, &format!("{TOTALS}having = 'sales < 3'"));
    let send = |shops: &[&str]| {
        sandbox.produce("sales", shops.iter().map(|shop| sale("2025-04-20T10:00:00Z", shop, 1.0)));
        sandbox.up_until_end(&file);
    };
    send(&["grows", "leaves"]);
    let database = &sandbox.clickhouse;
    database.query("SYSTEM STOP MERGES totals__rows");
    send(&["grows", "leaves", "leaves"]);

    assert_eq!(database.query("SELECT count() FROM totals__rows WHERE sales = 1 AND NOT is_deleted"), "2");
    assert_eq!(database.query("SELECT shop, sales FROM totals"), "grows\t2");
    for settings in ["", "SETTINGS optimize_move_to_prewhere_if_final = 1"] {
        for filter in ["sales = 1", "shop = 'leaves'", "amount < 2 AND window_start > '2025-01-01'"] {
            assert_eq!(database.query(&format!("SELECT * FROM totals WHERE {filter} {settings}")), "");
        }
    }
}

#[test]
fn a_table_that_tidemark_did_not_make_is_left_alone() {
    let sandbox = with_sales_topic(sandbox!());
    let (file, database) = (sandbox.pipeline(SALES), &sandbox.clickhouse);
    database.using("default").query(&format!("CREATE DATABASE {}", sandbox.name));
    sell(&sandbox, 1..3);
    for name in ["sales", "sales__rows"] {
        database.query(&format!("CREATE TABLE {name} ENGINE = MergeTree ORDER BY mine AS SELECT 7 AS mine"));
        Process::run(sandbox.tidemark("up", &file).arg("--until-end"))
            .assert_code(1)
            .assert_logged("Tidemark did not make it")
            .assert_logged("RENAME TABLE");
        Process::run(sandbox.tidemark("reset", &file).arg("store.sales"))
            .assert_code(1)
            .assert_logged("Tidemark did not make it");
        assert_eq!(database.query("SHOW TABLES"), name);
        assert_eq!(database.query(&format!("SELECT * FROM {name}")), "7");
        database.query(&format!("DROP TABLE {name} SYNC"));
    }
    sandbox.up_until_end(&file);
    assert_eq!(database.query(COUNT_AND_SUM), "2\t3");
}

#[test]
fn a_second_pipeline_may_not_write_to_the_same_table() {
    let sandbox = with_sales_topic(sandbox!());
    sell(&sandbox, 1..3);
    sandbox.up_until_end(&sandbox.pipeline(SALES));
    sell(&sandbox, 3..4);
    let other = sandbox.pipeline_with(SALES, &format!("name = '{}_other'", sandbox.name));
    Process::run(sandbox.tidemark("up", &other).arg("--until-end"))
        .assert_code(1)
        .assert_logged(&format!("belongs to the job `store.sales` of the pipeline `{}`", sandbox.name));
    assert_eq!(sandbox.clickhouse.query(COUNT_AND_SUM), "2\t3");
}

#[test]
fn copies_that_start_at_once_make_and_change_the_tables_together() {
    let sandbox = with_sales_topic(sandbox!());
    for changes in ["store.sales.keep = '9000d'", "stream.sales.fields.till = 'int?'"] {
        let file = sandbox.pipeline_with(SALES, changes);
        let mut copies = [(); 4].map(|()| sandbox.service("clickhouse-sink", &file));
        copies.iter_mut().for_each(|copy| copy.wait_ready());
        copies.iter_mut().for_each(|copy| _ = copy.terminate().assert_success());
    }
    assert_eq!(sandbox.clickhouse.query("SELECT count(till) FROM sales"), "0");
}

#[test]
fn the_statements_for_a_cluster_parse_and_an_unknown_cluster_is_a_clear_stop() {
    let sandbox = with_sales_topic(sandbox!());
    let file = sandbox.pipeline_with(SALES, &format!("clickhouse.cluster = 'main'\n{TOTALS}"));
    let script = Process::run(&mut sandbox.tidemark("schema", &file)).assert_success().stdout;
    let server = sandbox.clickhouse.using("default");
    let parse =
        |statement| server.query(&format!("SELECT formatQuerySingleLine($${statement}$$) FORMAT Raw"));
    let statements: Vec<_> = script.split_terminator(";\n").map(parse).collect();
    assert_eq!(statements.len(), 7);
    assert!(statements.iter().all(|statement| statement.contains(" ON CLUSTER main")), "{statements:#?}");
    for engine in ["ReplicatedReplacingMergeTree(", "Distributed("] {
        assert_eq!(statements.iter().filter(|statement| statement.contains(engine)).count(), 2);
    }
    sell(&sandbox, 1..2);
    Process::run(sandbox.service_command("clickhouse-sink", &file).arg("--until-end"))
        .assert_code(1)
        .assert_logged("ClickHouse at");
}
