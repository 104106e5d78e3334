//! The same random events, written in every format, give the same rows.

use std::hash::{DefaultHasher, Hash, Hasher};

use serde_json::{Value, json};
use tidemark_e2e::{Process, Record, Sandbox, json_lines, sandbox, wait_for_eq};

use super::front::Front;
use super::{Producers, Written, reasons, sorted, tail};
use crate::shipped::{spell, with};

const EVENTS: u64 = 150;

const GEO: &str = r#"{"type": "record", "name": "Geo", "namespace": "common", "fields": [{"name": "country", "type": "string"}]}"#;
pub const AVRO: &str = r#"{"type": "record", "name": "Event", "namespace": "ads", "fields": [
    {"name": "id", "type": "long"}, {"name": "note", "type": ["null", "string"]},
    {"name": "at", "type": {"type": "long", "logicalType": "timestamp-micros"}},
    {"name": "kind", "type": {"type": "enum", "name": "Kind", "symbols": ["VIEW", "CLICK"]}},
    {"name": "price", "type": {"type": "bytes", "logicalType": "decimal", "precision": 12, "scale": 4}},
    {"name": "share", "type": "float"}, {"name": "is_new", "type": "boolean"}, {"name": "geo", "type": ["null", "common.Geo"]},
    {"name": "params", "type": {"type": "array", "items": {"type": "record", "name": "Param", "fields": [
        {"name": "key", "type": "string"}, {"name": "value", "type": "int"}]}}}]}"#;

const GEO_PROTO: &str = "syntax = 'proto3'; package common; message Geo { string country = 1; }";
const PROTO: &str = r#"syntax = "proto3";
package ads;
import "geo.proto";
import "google/protobuf/timestamp.proto";
import "google/protobuf/wrappers.proto";
message Other { string text = 1; }
message Log {
  message Param { string key = 1; sint32 value = 2; }
  message Event {
    enum Kind { VIEW = 0; CLICK = 1; }
    int64 id = 1; google.protobuf.StringValue note = 2; google.protobuf.Timestamp at = 3; Kind kind = 4;
    double price = 5; float share = 6; bool is_new = 7; common.Geo geo = 8; repeated Param params = 9;
  }
}"#;

/// Keys alone lead to these, so a plan reads them.
const PLAIN: &str = "id = 'int', note = 'string?', at = 'timestamp', kind = 'string', price = 'decimal(6)', share = 'float', \
    is_new = 'bool', country = { type = 'string?', from = 'geo.country' }";

fn random(seed: (u64, &str), below: u64) -> i64 {
    let mut hasher = DefaultHasher::new();
    seed.hash(&mut hasher);
    (hasher.finish() % below) as i64
}

pub fn events() -> Vec<Value> {
    let event = |id: u64| {
        let number = |name, below| random((id, name), below);
        let pick = |name, choices: &[Value]| choices[number(name, choices.len() as u64) as usize].clone();
        let params = (0..number("params", 4))
            .map(|at| json!({ "key": format!("k{at}"), "value": number("value", 9) - 4 * at }));
        json!({
            "id": id,
            "note": pick("note", &[Value::Null, json!(""), json!("café \"한\" 😀\n\\")]),
            "at": spell(1_745_159_575_000_000 + number("at", 600_000_000)),
            "kind": pick("kind", &[json!("VIEW"), json!("CLICK")]),
            "price": format!("{}{}.{:04}", ["", "-"][number("sign", 2) as usize], 1 + number("whole", 99_999), number("places", 10_000)),
            "share": number("share", 1000) as f64 / 1000.0,
            "is_new": number("new", 2) == 1,
            "geo": pick("geo", &[Value::Null, json!({ "country": "KR" }), json!({ "country": "" })]),
            "params": Vec::from_iter(params),
        })
    };
    (0..EVENTS).map(event).collect()
}

pub fn whole_avro() -> String {
    AVRO.replace("\"common.Geo\"", GEO)
}

fn plain_row(event: &Value) -> Value {
    let own = ["id", "note", "at", "kind"].map(|key| (key, event[key].clone()));
    let price: f64 = event["price"].as_str().unwrap().parse().unwrap();
    let rest = json!({ "price": price, "share": event["share"], "is_new": event["is_new"], "country": event["geo"]["country"] });
    with(Value::from_iter(own), rest)
}

/// Each stream reads the topic `events`, in another way.
fn pipeline(settings: &str) -> String {
    let stream = |name: &str, rest: &str| {
        format!(
            "[stream.{name}]\ntopic = 'events'\n{settings}\n{rest}\n[transform.{name}_rows]\nfrom = '{name}'\n"
        )
    };
    let deep = "id = 'int', second = { type = 'int?', from = \"params[key='k1'].value\" }, params = 'json'";
    let parts = "id = 'int', key = { type = 'string', from = 'params[*].key' }";
    [
        stream("plain", &format!("fields = {{ {PLAIN} }}")),
        stream("deep", &format!("fields = {{ {deep} }}")),
        stream("parts", &format!("each = 'params'\nfields = {{ {parts} }}")),
    ]
    .concat()
}

/// Each job's rows, if each event came `copies` times.
fn expected(copies: usize) -> [(&'static str, Vec<Value>); 3] {
    let events = vec![events(); copies].concat();
    let deep = |event: &Value| json!({ "id": event["id"], "second": event["params"][1]["value"], "params": event["params"] });
    let parts = |event: &Value| {
        Vec::from_iter(
            event["params"]
                .as_array()
                .unwrap()
                .iter()
                .map(|param| json!({ "id": event["id"], "key": param["key"] })),
        )
    };
    [
        ("plain_rows", sorted(events.iter().map(plain_row).collect())),
        ("deep_rows", sorted(events.iter().map(deep).collect())),
        ("parts_rows", sorted(events.iter().flat_map(parts).collect())),
    ]
}

#[track_caller]
fn assert_rows(sandbox: &Sandbox, copies: usize) {
    assert_eq!(reasons(sandbox), [""; 0]);
    for (job, rows) in expected(copies) {
        assert_eq!(sorted(sandbox.read_json(job)), rows, "{job}");
    }
}

fn write_protobuf(producers: &Producers<'_>, topic: &str) -> Vec<Written> {
    let order = json!({ "format": "PROTOBUF", "schema": PROTO, "message": "Log.Event", "references": { "geo.proto": GEO_PROTO } });
    producers.write(topic, with(order, json!({ "events": events() })))
}

fn write_events(sandbox: &Sandbox) {
    sandbox.write("events.jsonl", Vec::from_iter(events().iter().map(Value::to_string)).join("\n"));
}

#[test]
fn one_topic_may_mix_formats_wire_forms_and_batches() {
    let sandbox = sandbox!();
    let Some(producers) = Producers::fetch(&sandbox) else { return };
    let avro =
        json!({ "format": "AVRO", "schema": AVRO, "references": { "common.Geo": GEO }, "events": events() });
    let json = json!({ "format": "JSON", "schema": r#"{"$schema": "http://json-schema.org/draft-07/schema", "title": "Event", "type": "object"}"#, "events": events() });
    let written = [
        producers.write("avro", avro),
        write_protobuf(&producers, "protobuf"),
        producers.write("json", json),
    ];
    let mut records = Vec::new();
    for (at, event) in events().iter().enumerate() {
        records.push(Record::json(event));
        records.extend(
            written.iter().flat_map(|format| [format[at].prefixed.clone(), format[at].with_header.clone()]),
        );
    }
    for batch in events().chunks(7) {
        let lines = Vec::from_iter(batch.iter().map(Value::to_string));
        records.extend([Record::json(&batch.into()), Record::new(lines.join("\n"))]);
    }
    let front = Front::start();
    for (sandbox, fetch) in [(&sandbox, "direct"), (&sandbox!(), "librdkafka")] {
        sandbox.create_topic("events", 3);
        sandbox.produce("events", records.clone());
        let changes = format!("kafka.fetch = '{fetch}'\n{}", Front::section(&front.address));
        sandbox.up_until_end(&sandbox.pipeline_with(&pipeline(""), &changes));
        assert_rows(sandbox, 9);
    }
    // Three schemas by two kinds of id, and the references of two, once for each process.
    assert!(front.requests() <= 2 * (6 + 4), "{} requests", front.requests());
}

#[test]
fn a_schema_file_reads_bare_records_and_send_writes_them() {
    for format in ["avro", "protobuf"] {
        let sandbox = sandbox!();
        let Some(producers) = Producers::fetch(&sandbox) else { return };
        sandbox.write("schemas/geo.proto", GEO_PROTO);
        let (settings, written) = if format == "avro" {
            sandbox.write("schemas/event.avsc", whole_avro());
            let order = json!({ "format": "AVRO", "schema": whole_avro(), "events": events() });
            ("schema = 'schemas/event.avsc'", producers.write("events", order))
        } else {
            sandbox.write("schemas/event.proto", PROTO);
            (
                "schema = 'schemas/event.proto'\nmessage = 'ads.Log.Event'",
                write_protobuf(&producers, "events"),
            )
        };
        sandbox.create_topic("events", 1);
        sandbox.produce("events", written.iter().map(|event| event.bare.clone()));
        let file = sandbox.pipeline(&pipeline(&format!("format = '{format}'\n{settings}")));
        write_events(&sandbox);
        let sent =
            Process::run(sandbox.tidemark("send", &file).args(["plain", "events.jsonl"])).assert_success();
        assert!(!sent.log.contains("JSON"), "{}", sent.log);
        sandbox.up_until_end(&file);
        assert_rows(&sandbox, 2);
        assert_eq!(
            json_lines(&tail(&sandbox, &file, &["plain", "--json"]))[1]["params"],
            events()[1]["params"]
        );
        assert_eq!(
            tail(&sandbox, &file, &["parts"]).matches(" k0").count(),
            expected(2)[2].1.iter().filter(|row| row["key"] == "k0").count()
        );
    }
}

#[test]
fn send_writes_what_confluents_serializer_writes() {
    let sandbox = sandbox!();
    let Some(producers) = Producers::fetch(&sandbox) else { return };
    let order =
        json!({ "format": "AVRO", "schema": AVRO, "references": { "common.Geo": GEO }, "events": events() });
    let theirs =
        Vec::from_iter(producers.write("events", order).into_iter().map(|event| event.prefixed.payload));
    sandbox.create_topic("events", 1);
    write_events(&sandbox);
    let file =
        sandbox.pipeline_with(&pipeline(""), &format!("registry.url = '{}'", tidemark_e2e::registry()));
    Process::run(sandbox.tidemark("send", &file).args(["plain", "events.jsonl"])).assert_success();
    assert_eq!(Vec::from_iter(sandbox.read("events").into_iter().map(|record| record.payload)), theirs);

    sandbox.write("odd.jsonl", with(events().remove(0), json!({ "prize": 1 })).to_string());
    Process::run(sandbox.tidemark("send", &file).args(["plain", "odd.jsonl"]))
        .assert_success()
        .assert_logged("no field `prize`");
    assert_eq!(sandbox.read("events").last().unwrap().json()["prize"], 1);
}

#[test]
fn container_files_are_run_and_collected_in_each_codec() {
    let sandbox = sandbox!();
    let Some(producers) = Producers::fetch(&sandbox) else { return };
    let codecs = ["null", "deflate", "snappy", "zstandard"];
    let files = codecs.map(|codec| sandbox.write(&format!("drop/{codec}.avro"), ""));
    for (codec, path) in codecs.iter().zip(&files) {
        producers.run(json!({ "codec": codec, "path": path, "schema": whole_avro(), "events": events() }));
    }
    let collect = "[collect.drop]\nfrom = 'files'\nto = 'plain'\npath = 'drop'\nsettle = '0s'";
    let file = sandbox.pipeline(&(pipeline("format = 'avro'") + collect));
    let mut run = sandbox.tidemark("run", &file);
    for stream in ["plain", "deep", "parts"] {
        files.iter().for_each(|path| _ = run.arg("--input").arg(format!("{stream}={}", path.display())));
    }
    Process::run(run.args(["--output", "out"])).assert_success();
    let _service = sandbox.up(&file);
    for (job, rows) in expected(4) {
        let written = std::fs::read_to_string(sandbox.path(&format!("out/{job}.jsonl"))).unwrap();
        assert_eq!(sorted(json_lines(&written)), rows, "{job}");
        wait_for_eq(job, rows.len(), || sandbox.read(job).len());
    }
    assert_rows(&sandbox, 4);
}

#[test]
fn envelopes_and_lines_of_text_give_those_rows_too() {
    let schema = json!({ "type": "struct", "fields": [{ "field": "at", "type": "int64", "name": "io.debezium.time.MicroTimestamp" }] });
    let change = json!({ "type": "struct", "fields": [with(schema.clone(), json!({ "field": "after" }))] });
    for envelope in ["connect", "debezium"] {
        let (sandbox, mut records) = (sandbox!(), vec![Record::default()]);
        for event in events() {
            let counted = with(event.clone(), json!({ "at": crate::shipped::micros(&event, "at") }));
            let [bare, wrapped] = match envelope {
                "connect" => [event, json!({ "schema": schema, "payload": counted })],
                _ => [
                    json!({ "op": "d", "before": event }),
                    json!({ "payload": { "after": counted, "op": "u" }, "schema": change }),
                ],
            };
            records.extend([bare, wrapped].iter().map(Record::json));
        }
        sandbox.create_topic("events", 2);
        sandbox.produce("events", records);
        sandbox.up_until_end(&sandbox.pipeline(&pipeline(&format!("envelope = '{envelope}'"))));
        assert_rows(&sandbox, 2);
    }

    let sandbox = sandbox!();
    let keys = ["id", "at", "kind", "price", "share", "is_new"];
    let line = |event: &Value| Record::new(keys.map(|key| event[key].to_string().replace('"', "")).join(" "));
    sandbox.create_topic("events", 2);
    sandbox.produce("events", events().iter().map(line));
    let pattern = keys.map(|key| format!("(?<{key}>\\S+)")).join(" ");
    let fields = "id = 'int', at = 'timestamp', kind = 'string', price = 'decimal(6)', share = 'float', is_new = 'bool'";
    let text = format!(
        "[stream.events]\nformat = 'text'\npattern = '{pattern}'\nfields = {{ {fields} }}\n[transform.rows]\nfrom = 'events'"
    );
    sandbox.up_until_end(&sandbox.pipeline(&text));
    let rows = events()
        .iter()
        .map(plain_row)
        .map(|row| Value::from_iter(keys.map(|key| (key, row[key].clone()))))
        .collect();
    assert_eq!(sorted(sandbox.read_json("rows")), sorted(rows));
}
