//! Real Debezium on real PostgreSQL. The expected values are the database's own.

use serde_json::{Value, json};
use tidemark_e2e::{Debezium, Process, command, json_lines, sandbox, wait_for_eq};

use super::{reasons, sorted};
use crate::outside::Postgres;

const TABLE: &str = "CREATE TABLE orders (id int PRIMARY KEY, amount numeric(12, 2), free numeric, day date, placed timestamp(6), \
    paid timestamp(3), zoned timestamptz, doc jsonb, body text); ALTER TABLE orders ALTER body SET STORAGE EXTERNAL";
const ROW: &str = "(n, n * -12.5, n / 8.0, date '2025-04-20' + n, timestamp '2025-04-20 14:32:55.000001' + n * interval '1h', \
    timestamp '2025-04-20 14:32:55.25', timestamptz '2025-04-20 14:32:55+09', jsonb_build_object('a', n), 'x')";

const FIELDS: &str = "id = 'int', amount = 'decimal(2)?', free = 'decimal(3)?', day = 'timestamp?', placed = 'timestamp?', \
    paid = 'timestamp?', zoned = 'timestamp?', a = { type = 'int?', from = 'doc.a' }, body = 'string?'";

#[test]
fn snapshots_inserts_updates_and_deletes_are_read_with_their_types() {
    let sandbox = sandbox!();
    let Some(postgres) = Postgres::start() else { return };
    let insert = |range: &str| {
        postgres.query(&format!(
            "INSERT INTO orders SELECT {} FROM generate_series({range}) n",
            &ROW[1..ROW.len() - 1]
        ))
    };
    postgres.query(TABLE);
    insert("1, 2");
    let _debezium = Debezium::start(&[
        "--brokers",
        &sandbox.kafka.brokers,
        "--postgres",
        &postgres.url(),
        "--prefix",
        &sandbox.name,
    ]);
    insert("3, 5");
    let time = |column: &str| {
        format!(
            "to_char({column}, 'YYYY-MM-DD\"T\"HH24:MI:SS.{}\"Z\"') AS {column}",
            if column == "placed" { "US" } else { "MS" }
        )
    };
    let columns = ["day", "placed", "paid", "zoned"].map(time).join(", ");
    let rows = |op: &str, ids: &str| {
        let select = format!(
            "SELECT '{op}' AS op, id, amount, free, {columns}, doc->'a' AS a, body FROM orders WHERE id IN ({ids})"
        );
        json_lines(&postgres.query(&format!("SELECT to_json(row) FROM ({select}) row")))
    };
    let mut expected = [rows("r", "1, 2"), rows("c", "3, 4, 5")].concat();
    postgres.query("UPDATE orders SET amount = 0.01, body = repeat('y', 9000) WHERE id = 3; DELETE FROM orders WHERE id = 4");
    expected.extend(rows("u", "3"));
    let nulls =
        ["amount", "free", "day", "placed", "paid", "zoned", "a", "body"].map(|key| (key, Value::Null));
    expected.push(Value::from_iter([("op", json!("d")), ("id", json!(4))].into_iter().chain(nulls)));
    postgres.query("UPDATE orders SET amount = 0.02 WHERE id = 3");
    wait_for_eq("the changes and the tombstone", 9, || sandbox.read("public.orders").len());

    let select = "'_op AS op', 'id', 'amount', 'free', 'day', 'placed', 'paid', 'zoned', 'a', 'body'";
    sandbox.up_until_end(&sandbox.pipeline(&format!(
        "[stream.orders]\ntopic = 'public.orders'\nenvelope = 'debezium'\nfields = {{ {FIELDS} }}\n\
         [transform.rows]\nfrom = 'orders'\nselect = [{select}]"
    )));
    assert_eq!(sorted(sandbox.read_json("rows")), sorted(expected));
    let reasons = reasons(&sandbox);
    assert!(
        reasons.len() == 1 && reasons[0].contains("field `body`") && reasons[0].contains("REPLICA IDENTITY"),
        "{reasons:?}"
    );

    let mut init = command("tidemark");
    let text = Process::run(init.args([
        "init",
        &sandbox.topic("public.orders"),
        "--brokers",
        &sandbox.kafka.brokers,
    ]))
    .assert_success()
    .stdout;
    assert!(text.contains("envelope = \"debezium\"") && text.contains("amount = \"decimal(2)?\""), "{text}");
    sandbox.up_until_end(&sandbox.pipeline_with(&text, "stream.events.topic = 'public.orders'"));
    let sum = postgres.query("SELECT sum(n * -12.5) FROM generate_series(1, 5) n");
    assert_eq!(sandbox.clickhouse.query("SELECT sum(total_amount) FROM totals").trim(), sum.trim());
}
