//! Schemas that change, a registry that fails, and Avro as output.

use serde_json::{Value, json};
use tidemark_e2e::{Process, Proxy, Record, Sandbox, Weather, sandbox, wait_for_eq, wait_until};

use super::front::Front;
use super::{Producers, Written, reasons, sorted, tail};

const FIELDS: &str = "[stream.events]\nfields = { n = 'int', kind = 'string', note = 'string?' }\n[transform.rows]\nfrom = 'events'";

/// One event in an Avro schema of these fields.
fn avro(producers: &Producers<'_>, fields: &[(&str, Value)], event: Value) -> Written {
    let fields = Vec::from_iter(fields.iter().map(|(name, ty)| json!({ "name": name, "type": ty })));
    let schema = json!({ "type": "record", "name": "Event", "fields": fields }).to_string();
    producers.write("events", json!({ "format": "AVRO", "schema": schema, "events": [event] })).remove(0)
}

fn simple(producers: &Producers<'_>, extra: &str, n: i64) -> Written {
    let fields = [("n", json!("int")), ("kind", json!("string")), (extra, json!("null"))];
    avro(producers, &fields, json!({ "n": n, "kind": "A", extra: null }))
}

fn numbers(sandbox: &Sandbox) -> Vec<i64> {
    let mut numbers = Vec::from_iter(sandbox.read_json("rows").iter().map(|row| row["n"].as_i64().unwrap()));
    numbers.sort_unstable();
    numbers
}

#[test]
fn a_schema_may_change_in_mid_run_and_a_change_too_far_is_retried() {
    let sandbox = sandbox!();
    let Some(producers) = Producers::fetch(&sandbox) else { return };
    let front = Front::start();
    let file = sandbox.pipeline_with(FIELDS, &Front::section(&front.address));
    let mut service = sandbox.up(&file);
    service.wait_ready();
    let kind = |symbols: &[&str]| ("kind", json!({ "type": "enum", "name": "Kind", "symbols": symbols }));
    let (int, long, note) = (("n", json!("int")), ("n", json!("long")), ("note", json!("string")));
    let versions = [
        (vec![int.clone(), kind(&["A"]), note.clone()], json!({ "n": 1, "kind": "A", "note": "x" })),
        (
            vec![("added", json!("double")), int.clone(), kind(&["A"]), note],
            json!({ "added": 0.5, "n": 2, "kind": "A", "note": "y" }),
        ),
        (vec![int, kind(&["A"])], json!({ "n": 3, "kind": "A" })),
        (vec![long.clone(), kind(&["A"])], json!({ "n": 1_i64 << 40, "kind": "A" })),
        (vec![long, kind(&["B", "A"])], json!({ "n": 5, "kind": "B" })),
    ];
    let mut rows = Vec::new();
    for (fields, event) in versions {
        rows.push(json!({ "n": event["n"], "kind": event["kind"], "note": event["note"] }));
        sandbox.produce("events", [avro(&producers, &fields, event).prefixed]);
        wait_for_eq("the row", sorted(rows.clone()), || sorted(sandbox.read_json("rows")));
    }

    let without_kind = avro(&producers, &[("n", json!("int"))], json!({ "n": 6 }));
    let proto = "syntax = 'proto3'; message Event { double n = 1; string kind = 2; }";
    let order = json!({ "format": "PROTOBUF", "schema": proto, "message": "Event", "events": [{ "n": 7.5, "kind": "C" }] });
    let fraction = producers.write("other", order).remove(0);
    sandbox.produce("events", [without_kind.prefixed.clone(), fraction.with_header]);
    wait_for_eq("the dead letters", 2, || reasons(&sandbox).len());
    let reasons = reasons(&sandbox).join("\n");
    assert!(
        reasons.contains(&format!(
            "field `kind` is missing (schema id {}); the record is {{\"n\":6}}",
            without_kind.id
        )),
        "{reasons}"
    );
    assert!(
        reasons.contains("field `n`: 7.5 is not a whole number")
            && reasons.contains(&format!("{:012x})", fraction.id)),
        "{reasons}"
    );
    assert!(sandbox.read_json("dead_letters").iter().any(|letter| letter["payload_encoding"] == "base64"));
    let shown = tail(&sandbox, &file, &["dead_letters"]);
    assert!(shown.contains(r#"  {"n":6}  "#) && shown.contains(r#"  {"n":7.5,"kind":"C"}  "#), "{shown}");
    assert!(!service.terminate().assert_success().log.contains("s3cret"));

    let wider = FIELDS.replace("'int'", "'float'").replace("kind = 'string'", "kind = 'string?'");
    let mended = sandbox.pipeline_with(&wider, &Front::section(&front.address));
    Process::run(&mut sandbox.tidemark("retry", &mended)).assert_success();
    sandbox.up_until_end(&mended);
    rows.extend([
        json!({ "n": 6.0, "kind": null, "note": null }),
        json!({ "n": 7.5, "kind": "C", "note": null }),
    ]);
    assert_eq!(sorted(sandbox.read_json("rows")), sorted(rows));
}

#[test]
fn a_registry_that_is_down_makes_the_job_wait_and_nothing_is_lost() {
    let sandbox = sandbox!();
    let Some(producers) = Producers::fetch(&sandbox) else { return };
    let front = Front::start();
    let proxy = Proxy::to(&front.address);
    let store = format!("{FIELDS}\n[store.events]\nfrom = 'events'");
    let file = sandbox.pipeline_with(&store, &Front::section(proxy.url().trim_start_matches("http://")));
    let [first, known, new] =
        [("a", 1), ("a", 2), ("b", 3)].map(|(extra, n)| simple(&producers, extra, n).prefixed.partition(0));
    let mut service = sandbox.up(&file);
    service.wait_ready();
    sandbox.produce("events", [first]);
    wait_for_eq("the first row", [1], || numbers(&sandbox));

    proxy.set(Weather::Cut);
    sandbox.produce("events", [known]);
    wait_for_eq("the row of a known schema", [1, 2], || numbers(&sandbox));
    sandbox.produce("events", [new, Record::json(&json!({ "n": 4, "kind": "A" })).partition(0)]);
    wait_until("the trouble", || service.get("/readyz").1.contains("cannot reach the schema registry"));
    assert_eq!(numbers(&sandbox), [1, 2]);

    proxy.set(Weather::Clear);
    wait_for_eq("all rows", [1, 2, 3, 4], || numbers(&sandbox));
    wait_for_eq("the stored rows", "10", || {
        sandbox.clickhouse.query("SELECT sum(n) FROM events").trim().to_owned()
    });
    service.wait_ready();
    assert_eq!(reasons(&sandbox), [""; 0]);
}

#[test]
fn a_wrong_address_or_password_rejects_no_record() {
    let sandbox = sandbox!();
    let Some(producers) = Producers::fetch(&sandbox) else { return };
    sandbox.create_topic("events", 1);
    sandbox.produce("events", [simple(&producers, "a", 1).prefixed]);
    let wrong = Front::section(&Front::start().address).replace("s3cret", "wrong");
    let refused =
        Process::run(sandbox.tidemark("up", &sandbox.pipeline_with(FIELDS, &wrong)).arg("--until-end"));
    assert!(!refused.assert_code(1).assert_logged("check `user` and `password`").log.contains("wrong-word"));

    let without_path = tidemark_e2e::registry().split("/apis").next().unwrap();
    let mut service = sandbox.up(&sandbox.pipeline_with(FIELDS, &format!("registry.url = '{without_path}'")));
    wait_until("the trouble", || service.get("/readyz").1.contains("may need a path"));
    service.terminate().assert_success();
    let mut up = sandbox.tidemark("up", &sandbox.pipeline(FIELDS));
    Process::run(up.arg("--until-end").env("TIDEMARK_REGISTRY_URL", tidemark_e2e::registry()))
        .assert_success();
    assert_eq!((numbers(&sandbox), reasons(&sandbox)), (vec![1], vec![]));
}

#[test]
fn a_flood_of_unknown_ids_costs_few_requests_and_no_good_record() {
    const FLOOD: u32 = 5000;
    let sandbox = sandbox!();
    let Some(producers) = Producers::fetch(&sandbox) else { return };
    let unknown = |n: u32| Record::new([&[0][..], &(1_000_000 + n * 7919).to_be_bytes(), b"\x02"].concat());
    let good = [("a", 1), ("b", 2)].map(|(extra, n)| simple(&producers, extra, n).prefixed);
    sandbox.create_topic("events", 1);
    sandbox.produce("events", (0..FLOOD).map(unknown).chain(good));
    let front = Front::start();
    sandbox.up_until_end(&sandbox.pipeline_with(FIELDS, &Front::section(&front.address)));
    let reasons = reasons(&sandbox);
    assert_eq!((numbers(&sandbox), reasons.len()), (vec![1, 2], FLOOD as usize));
    assert!(
        reasons.iter().any(|reason| reason.contains("does not know the record's schema (schema id 1000000)"))
    );
    assert!(front.requests() < FLOOD as usize / 20, "{} requests", front.requests());
}

#[test]
fn confluents_deserializer_and_the_next_job_read_avro_output() {
    let sandbox = sandbox!();
    let Some(producers) = Producers::fetch(&sandbox) else { return };
    let text = "[stream.events]\ntime = 'at'\n\
        fields = { at = 'timestamp', name = 'string?', n = 'int', x = 'float', ok = 'bool', price = 'decimal(6)', tags = 'json?' }\n\
        [transform.rows]\nfrom = 'events'\nformat = 'avro'\n[transform.again]\nfrom = 'rows'\n\
        [aggregate.totals]\nfrom = 'rows'\nformat = 'avro'\nby = ['ok']\nselect.paid = 'sum(price)'\n[store.totals]\nfrom = 'totals'";
    let events = [
        json!({ "at": "2025-04-20T14:32:55.000001Z", "name": "é", "n": -1, "x": 0.1, "ok": true, "price": -0.000128, "tags": { "a": [1] } }),
        json!({ "at": "2025-04-20T14:32:56.000Z", "name": null, "n": i64::MAX, "x": -2.5, "ok": false, "price": 128.5, "tags": null }),
    ];
    sandbox.create_topic("events", 1);
    sandbox.produce("events", events.iter().map(Record::json));
    Process::run(&mut sandbox.tidemark("check", &sandbox.pipeline(text)))
        .assert_code(2)
        .assert_logged("[registry]");
    let registry = format!("registry.url = '{}'", tidemark_e2e::registry());
    let file = sandbox.pipeline_with(text, &registry);
    sandbox.up_until_end(&file);
    let theirs = [
        json!({ "at": "2025-04-20 14:32:55.000001+00:00", "name": "é", "n": -1, "x": 0.1, "ok": true, "price": "-0.000128", "tags": "{\"a\":[1]}" }),
        json!({ "at": "2025-04-20 14:32:56+00:00", "name": null, "n": i64::MAX, "x": -2.5, "ok": false, "price": "128.500000", "tags": null }),
    ];
    assert_eq!(sorted(producers.read("rows")), theirs);
    assert_eq!(sorted(sandbox.read_json("again")), events);
    assert!(producers.read("totals").iter().any(|row| row["paid"] == "128.500000"));
    assert_eq!(sandbox.clickhouse.query("SELECT sum(paid) FROM totals").trim(), "128.499872");
    let subjects = tidemark_e2e::http_get(&format!("{}/subjects", tidemark_e2e::registry())).unwrap().1;
    assert!(subjects.contains(&format!("\"{}-value\"", sandbox.topic("rows"))));

    Process::run(sandbox.tidemark("reset", &file).arg("totals")).assert_success();
    sandbox.up_until_end(&file);
    assert_eq!(sandbox.clickhouse.query("SELECT sum(paid) FROM totals").trim(), "128.499872");
    assert_eq!(reasons(&sandbox), [""; 0]);
}
