//! Records that make several rows, or none: how they are counted, rejected and retried.

use serde_json::{Value, json};
use tidemark_e2e::{Process, Record, Sandbox, sandbox, wait_for_eq};

use super::{reasons, sorted};

const PIPELINE: &str = "[stream.orders]\neach = 'items'\n[stream.orders.fields]\nshop = { type = 'string', header = 'shop' }\n\
         n = { type = 'int', from = 'items[*].n' }\nprice = { type = 'string', from = 'items[*].price' }\n\
         [transform.rows]\nfrom = 'orders'\nwhere = 'n <> 9'\nselect = ['shop', 'n', '_key AS key', 'CAST(price AS int) AS code']\n\
         [aggregate.totals]\nfrom = 'orders'\nby = ['shop']\nselect = { items = 'sum(n)', code = 'max(CAST(price AS int))' }\n\
         [store.totals]\nfrom = 'totals'\n[store.orders]\nfrom = 'orders'";

fn order(items: &[(i64, &str)]) -> Value {
    json!({ "items": Vec::from_iter(items.iter().map(|(n, price)| json!({ "n": n, "price": price }))) })
}

fn stored(sandbox: &Sandbox, sql: &str) -> String {
    sandbox.clickhouse.try_query(sql).unwrap_or_else(|error| error).trim().to_owned()
}

#[test]
fn a_retry_counts_each_row_of_a_record_exactly_once() {
    let sandbox = sandbox!();
    let values = [
        order(&[(1, "1"), (2, "1"), (9, "1")]),
        order(&[]),
        order(&[(9, "1")]),
        // The expression fails on two of its rows.
        order(&[(10, "1"), (20, "x"), (40, "1"), (80, "x")]),
        json!([order(&[(100, "1")]), order(&[(200, "x"), (400, "1")]), { "items": 1 }]),
    ];
    let record =
        |value| Record { headers: vec![("shop".into(), b"a".to_vec())], ..Record::json(value).key("k") };
    sandbox.create_topic("orders", 1);
    sandbox.produce("orders", values.iter().map(record));
    let mut service = sandbox.up(&sandbox.pipeline(PIPELINE));
    let outcomes = ["used", "filtered", "rejected"];
    let mut counted = |job| {
        outcomes.map(|outcome| service.metric("tidemark_rows_total", &[("job", job), ("outcome", outcome)]))
    };
    wait_for_eq("the transform's events", [2.0, 2.0, 3.0], || counted("rows"));
    wait_for_eq("the aggregate's rows", [8.0, 1.0, 4.0], || counted("totals"));
    wait_for_eq("the stored rows", "11\t871", || stored(&sandbox, "SELECT count(), sum(n) FROM orders"));
    service.terminate().assert_success();
    let letters = sandbox.read_json("dead_letters");
    let of_totals = letters
        .iter()
        .filter(|letter| letter["job"] == "totals")
        .map(|letter| letter["payload"].as_str().unwrap().parse().unwrap());
    assert_eq!(
        sorted(of_totals.collect()),
        sorted(vec![values[3].clone(), values[4][1].clone(), values[4][2].clone()])
    );

    // The aggregate keeps its state, so it must stay as it is. Its rows fail again, and no others come twice.
    let mended = sandbox
        .pipeline(&PIPELINE.replace("'CAST(price AS int) AS code'", "'TRY_CAST(price AS int) AS code'"));
    for _ in 0..2 {
        Process::run(&mut sandbox.tidemark("retry", &mended)).assert_success();
        sandbox.up_until_end(&mended);
    }
    let rows = sandbox.read_json("rows");
    assert_eq!(rows.iter().map(|row| row["n"].as_i64().unwrap()).sum::<i64>(), 853);
    assert!(rows.iter().all(|row| row["shop"] == "a" && row["key"] == "k"));
    assert_eq!(stored(&sandbox, "SELECT items FROM totals"), "571");
    assert_eq!(stored(&sandbox, "SELECT count(), sum(n) FROM orders"), "11\t871");
}

#[test]
fn only_the_rows_that_a_job_with_state_rejected_are_retried() {
    let sandbox = sandbox!();
    let text = "[table.codes]\npath = 'codes.csv'\nkey = 'n'\nfields = { n = 'int', code = 'string' }\n\
        [stream.orders]\neach = 'items'\nfields.n = { type = 'int', from = 'items[*].n' }\n\
        [transform.rows]\nfrom = 'orders'\nlookup = { table = 'codes', on = 'n' }\n\
        select = ['n', '_offset AS at', 'CAST(code AS int) AS code']\ndedupe = { on = ['at', 'code'], within = '1h' }";
    sandbox.write("codes.csv", "n,code\n1,1\n2,x\n3,3\n4,x\n");
    sandbox.create_topic("orders", 1);
    sandbox.produce("orders", [Record::json(&order(&[(1, ""), (2, ""), (3, ""), (4, "")]))]);
    let file = sandbox.pipeline(text);
    sandbox.up_until_end(&file);
    assert_eq!(reasons(&sandbox).len(), 1);
    // With new codes, a row that came again would not be taken for a duplicate.
    sandbox.write("codes.csv", "n,code\n1,11\n2,12\n3,13\n4,14\n");
    Process::run(&mut sandbox.tidemark("retry", &file)).assert_success();
    sandbox.up_until_end(&file);
    let codes = sorted(sandbox.read_json("rows").iter().map(|row| row["code"].clone()).collect());
    assert_eq!(codes, [json!(1), json!(12), json!(14), json!(3)]);
}

#[test]
fn a_tombstone_is_a_dead_letter_that_names_the_setting_that_filters_it() {
    let sandbox = sandbox!();
    let text = "[stream.events]\nfields.n = 'int'\n[transform.rows]\nfrom = 'events'";
    sandbox.kafka.create_topic(&sandbox.topic("events"), 1, &[("cleanup.policy", "compact")]);
    sandbox.produce("events", [Record::default().key("a")]);
    sandbox.up_until_end(&sandbox.pipeline(text));
    assert!(reasons(&sandbox)[0].contains("tombstones = \"filter\""));

    sandbox.produce("events", [Record::default().key("b")]);
    let file = sandbox.pipeline_with(text, "stream.events.tombstones = 'filter'");
    Process::run(&mut sandbox.tidemark("retry", &file)).assert_success();
    let mut service = sandbox.up(&file);
    wait_for_eq("the filtered", 2.0, || {
        service.metric("tidemark_rows_total", &[("job", "rows"), ("outcome", "filtered")])
    });
    assert_eq!(reasons(&sandbox).len(), 1);
}
