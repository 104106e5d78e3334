//! Avro and Protobuf: their types, their limits, and damaged records. The end-to-end tests have other writers' bytes.

use std::sync::Arc;

use rand::rngs::Xoshiro256PlusPlus as Random;
use rand::{RngExt, SeedableRng};
use tidemark_core::{RecordFormat, SchemaText};
use tidemark_formats::{FileReader, RegistryError, SchemaId, SchemaRegistry, check_schema};

use crate::allocations::measure;
use crate::fuzz::mutate;
use crate::stream::{Stream, assert_lines};

const AVRO: &str = r#"{"type": "record", "name": "Event", "namespace": "ads", "fields": [
    {"name": "id", "type": "string"},
    {"name": "at", "type": {"type": "long", "logicalType": "timestamp-micros"}},
    {"name": "kind", "type": {"type": "enum", "name": "Kind", "symbols": ["VIEW", "CLICK"]}},
    {"name": "price", "type": ["null", {"type": "bytes", "logicalType": "decimal", "precision": 18, "scale": 4}]},
    {"name": "bid", "type": "double"},
    {"name": "share", "type": "float"},
    {"name": "geo", "type": ["null", {"type": "record", "name": "Geo", "fields": [
        {"name": "country", "type": "string"}, {"name": "near", "type": ["null", "Geo"]}]}]},
    {"name": "sizes", "type": {"type": "array", "items": "long"}},
    {"name": "tags", "type": {"type": "map", "values": "ads.Geo"}}]}"#;

const PROTO: &str = r#"syntax = "proto3";
    package ads;
    import "google/protobuf/timestamp.proto";
    import "confluent/type/decimal.proto";
    message Event {
        enum Kind { VIEW = 0; CLICK = 1; }
        message Geo { string country = 1; Geo near = 2; }
        string id = 1; google.protobuf.Timestamp at = 2; Kind kind = 3; confluent.type.Decimal price = 4;
        double bid = 5; float share = 6; Geo geo = 7; repeated sint64 sizes = 8; map<string, Geo> tags = 9;
    }"#;

const PLAIN: &str = "id = 'string'\nat = 'timestamp'\nkind = 'string'\nprice = 'decimal(6)?'\nbid = 'decimal(2)'\n\
    share = 'float'\n'geo.country' = 'string?'\nnewer = 'int?'";
const DEEP: &str = "sizes = 'json'\n'tags.a.country' = 'string?'";

fn stream(format: &str, schema: &str, fields: &str) -> Stream {
    Stream::with(
        &format!("format = '{format}'\nschema = 'schema'\n[stream.s.fields]\n{fields}"),
        schema,
        None,
    )
}

fn both(fields: &str) -> [Stream; 2] {
    [stream("avro", AVRO, fields), stream("protobuf", PROTO, fields)]
}

fn event(random: &mut Random) -> String {
    let mut number = |below: i64| random.random_range(0..below);
    let geo = |number: i64| {
        ["null", r#"{"country":"é\"","near":null}"#, r#"{"country":"","near":{"country":"x","near":null}}"#]
            [number as usize]
    };
    let price = if number(3) == 0 {
        "null".to_owned()
    } else {
        format!("{}.{:04}", number(2_000_000) - 1_000_000, number(10_000))
    };
    format!(
        r#"{{"id":"{}","at":"{}","kind":"{}","price":{price},"bid":{}.{:02},"share":0.{},"geo":{},"sizes":{:?},"tags":{{"a":{}}}}}"#,
        "x".repeat(number(200) as usize),
        tidemark_core::EventTime(number(4_000_000_000_000_000) - 1_000_000_000_000_000),
        ["VIEW", "CLICK"][number(2) as usize],
        number(1_000_000),
        number(100),
        number(1000),
        geo(number(3)),
        Vec::from_iter((0..number(4)).map(|_| number(i64::MAX) - i64::MAX / 2)),
        geo(1 + number(2)),
    )
}

#[test]
fn random_events_give_the_rows_of_their_json() {
    let mut random = Random::seed_from_u64(1);
    for fields in [PLAIN, &format!("{PLAIN}\n{DEEP}")] {
        let (mut json, mut binary) = (Stream::new(&format!("[stream.s.fields]\n{fields}")), both(fields));
        for event in (0..200).map(|_| event(&mut random)) {
            let rows = json.read(&event);
            assert!(rows[0].starts_with('{'), "{rows:?}");
            for stream in &mut binary {
                assert_eq!(stream.read(stream.write(&event)), rows);
            }
        }
    }
}

#[test]
fn a_damaged_record_gets_the_same_answer_from_a_plan_as_from_the_general_path() {
    let rounds = std::env::var("TIDEMARK_FUZZ_ROUNDS").map_or(100, |rounds| rounds.parse().unwrap());
    // No plan takes a path with an index.
    let general = both(&PLAIN.replace("newer = 'int?'", "newer = { type = 'int?', from = 'newer[0]' }"));
    for ((mut planned, mut general), mut deep) in both(PLAIN).into_iter().zip(general).zip(both(DEEP)) {
        let (mut random, mut accepted) = (Random::seed_from_u64(2), 0);
        for _ in 0..rounds {
            let good = planned.write(&event(&mut random));
            for _ in 0..100 {
                let mut record = good.clone();
                (0..random.random_range(1..4)).for_each(|_| mutate(&mut record, &mut random));
                let (found, used) = measure(|| (planned.read(&record), deep.read(&record)).0);
                assert_eq!(found, general.read(&record), "{}", record.escape_ascii());
                assert!(used.peak_bytes < 1 << 20);
                accepted += u64::from(found[0].starts_with('{'));
            }
        }
        assert!((rounds * 3..rounds * 90).contains(&accepted), "{accepted} accepted");
    }
}

#[test]
fn no_format_allocates_for_a_row() {
    let event = event(&mut Random::seed_from_u64(3));
    for mut stream in both(PLAIN).into_iter().chain(both(DEEP)) {
        let record = stream.write(&event);
        let mut read = || {
            stream.rows.clear();
            assert_eq!(stream.reader.read(&record, &(), &mut stream.rows.columns), Ok(1));
        };
        read();
        assert_eq!(measure(read).1.allocations, 0);
    }
}

fn record_of(ty: &str) -> String {
    format!(r#"{{"type": "record", "name": "R", "fields": [{{"name": "x", "type": {ty}}}]}}"#)
}

#[test]
fn avros_logical_types_become_the_declared_type() {
    let logical = |ty: &str, name: &str| {
        format!(r#"{{"type": "{ty}", "name": "N", "logicalType": "{name}", "size": 16, "scale": 2}}"#)
    };
    let cases: [(String, &[u8], &str, &str); 13] = [
        (logical("bytes", "decimal"), b"\x04\xfb\x1e", "decimal(3)", "-12.500"),
        (logical("bytes", "decimal"), b"\x04\xfb\x1e", "decimal(0)", "!more than 0 decimal places"),
        (logical("bytes", "big-decimal"), b"\x06\x02\x0f\x02", "float", "1.5"),
        (logical("fixed", "uuid"), &[0xab; 16], "string", r#""abababab-abab-abab-abab-abababababab""#),
        (logical("int", "date"), b"\x02", "string", r#""1970-01-02""#),
        (logical("int", "date"), b"\x02", "timestamp", r#""1970-01-02T00:00:00.000Z""#),
        (logical("int", "time-millis"), b"\x02", "string", r#""00:00:00.001""#),
        (logical("long", "timestamp-millis"), b"\x01", "timestamp", r#""1969-12-31T23:59:59.999Z""#),
        (logical("long", "timestamp-millis"), b"\x01", "int", "-1"),
        (
            logical("long", "local-timestamp-nanos"),
            b"\xd0\x0f",
            "timestamp",
            r#""1970-01-01T00:00:00.000001Z""#,
        ),
        (r#""bytes""#.into(), b"\x04\xff\x00", "string", r#""ff00""#),
        (r#""double""#.into(), &f64::NAN.to_le_bytes(), "float", "!not numbers"),
        (r#"{"type": "array", "items": "int"}"#.into(), b"\x03\x04\x02\x04\x02\x06\x00", "json", "[1,2,3]"),
    ];
    for (avro, record, ty, expected) in cases {
        let row =
            if expected.starts_with('!') { expected.to_owned() } else { format!(r#"{{"x":{expected}}}"#) };
        stream("avro", &record_of(&avro), &format!("x = '{ty}'")).check(record, &[&row]);
    }
    stream("avro", AVRO, "Price = 'float?'")
        .check(both(PLAIN)[0].write(&event(&mut Random::seed_from_u64(4))), &["!has `price`"]);
}

#[test]
fn protobufs_absent_repeated_and_merged_fields_mean_what_its_own_libraries_say() {
    let proto = |syntax: &str, fields: &str| {
        format!("syntax = '{syntax}'; enum E {{ A = 0; B = 1; }} message M {{ {fields} }}")
    };
    let cases: [(&str, &str, &[u8], &str, &str); 16] = [
        ("proto3", "int32 x = 1;", b"", "int?", "0"),
        ("proto3", "optional int32 x = 1;", b"", "int?", "null"),
        ("proto3", "E x = 1;", b"", "string", r#""A""#),
        ("proto3", "E x = 1;", b"\x08\x01", "int", "1"),
        ("proto3", "E x = 1;", b"\x08\x07", "string", r#""7""#),
        ("proto3", "int32 x = 1;", b"\x08\x01\x12\x01z\x08\x02", "int", "2"),
        ("proto3", "int32 x = 1;", b"\x0a\x01z", "int?", "!not of the type"),
        (
            "proto3",
            "uint64 x = 1;",
            b"\x08\xff\xff\xff\xff\xff\xff\xff\xff\xff\x01",
            "string",
            r#""18446744073709551615""#,
        ),
        ("proto3", "repeated int32 x = 1;", b"\x0a\x02\x01\x02\x10\x00\x08\x03", "json", "[1,2,3]"),
        ("proto3", "oneof o { int32 x = 1; int32 y = 2; }", b"\x08\x01\x10\x02", "int?", "null"),
        (
            "proto3",
            "M x = 1; int32 a = 2; int32 b = 3;",
            b"\x0a\x02\x10\x01\x0a\x02\x18\x02",
            "json",
            r#"{"x":null,"a":1,"b":2}"#,
        ),
        ("proto3", "google.protobuf.Int64Value x = 1;", b"\x0a\x00", "int?", "0"),
        (
            "proto3",
            "google.protobuf.Struct x = 1;",
            b"\x0a\x09\x0a\x07\x0a\x01k\x12\x02\x20\x01",
            "json",
            r#"{"k":true}"#,
        ),
        ("proto2", "optional string x = 1 [default = 'USD'];", b"", "string", r#""USD""#),
        ("proto2", "optional string x = 1 [default = 'USD'];", b"", "string?", "null"),
        (
            "proto2",
            "optional group X = 1 { optional int32 a = 2; }",
            b"\x0b\x10\x05\x0c",
            "json",
            r#"{"a":5}"#,
        ),
    ];
    for (syntax, fields, record, ty, expected) in cases {
        let row =
            if expected.starts_with('!') { expected.to_owned() } else { format!(r#"{{"x":{expected}}}"#) };
        stream("protobuf", &proto(syntax, fields), &format!("x = '{ty}'")).check(record, &[&row]);
    }
}

#[test]
fn a_record_that_passes_a_limit_is_refused_in_little_memory() {
    let huge = b"\xfe\xff\xff\xff\xff\xff\xff\xff\x7f";
    // Each level holds the one below it twice, and none takes a byte.
    let doubling =
        (0..40).fold(r#"{"type": "record", "name": "L0", "fields": []}"#.to_owned(), |inner, level| {
            let fields =
                format!(r#"[{{"name": "a", "type": {inner}}}, {{"name": "b", "type": "L{level}"}}]"#);
            format!(r#"{{"type": "record", "name": "L{}", "fields": {fields}}}"#, level + 1)
        });
    let long_symbol = format!(
        r#"{{"type": "array", "items": {{"type": "enum", "name": "E", "symbols": ["{}"]}}}}"#,
        "s".repeat(100_000)
    );
    let nested = (0..200).fold(Vec::new(), |inner: Vec<u8>, _| {
        [&[0x0a, inner.len() as u8 | 0x80, (inner.len() >> 7) as u8][..], &inner].concat()
    });
    let cases: [(&str, String, Vec<u8>, &str); 8] = [
        ("avro", record_of(r#""string""#), huge.to_vec(), "a length in it is too great"),
        ("avro", record_of(r#"{"type": "array", "items": "null"}"#), huge.to_vec(), "far more values"),
        ("avro", record_of(r#"["null", "R"]"#), vec![2; 100_000], "nested more than 127 deep"),
        ("avro", record_of(r#""R""#), vec![], "nested more than 127 deep"),
        ("avro", record_of(&doubling), vec![], "far more values"),
        ("avro", record_of(&long_symbol), [&huge[..], &[0; 1000]].concat(), "more than 16 MiB"),
        (
            "protobuf",
            "message M { optional string x = 1; }".into(),
            [b"\x0a", &huge[..]].concat(),
            "too great",
        ),
        ("protobuf", "message M { optional M x = 1; }".into(), nested, "nested more than 127 deep"),
    ];
    for (format, schema, record, reason) in cases {
        let mut stream = stream(format, &schema, "x = 'json?'");
        let (found, used) = measure(|| stream.read(&record));
        assert_lines(&found, &[&format!("!{reason}")]);
        assert!(used.peak_bytes < 64 << 20, "{reason}: {used:?}");
    }
}

fn text(format: RecordFormat, text: impl Into<String>) -> SchemaText {
    SchemaText { format, text: text.into(), references: Vec::new() }
}

#[test]
fn a_damaged_or_deep_schema_is_refused_with_a_reason() {
    let nested = |depth: usize| format!("{} /* {{ */ {}", "message M {".repeat(depth), "}".repeat(depth));
    assert_eq!(check_schema(&text(RecordFormat::Protobuf, nested(31)), None), Ok(()));
    assert!(
        check_schema(&text(RecordFormat::Protobuf, nested(100_000)), None)
            .unwrap_err()
            .contains("recursion limit")
    );
    assert!(
        check_schema(&text(RecordFormat::Avro, "[".repeat(100_000)), None)
            .unwrap_err()
            .contains("recursion limit")
    );
    let long = "x".repeat(500_000);
    let wordy = format!(
        "/* {long} */ // {long}\nmessage M {{ {} optional int32 {long} = 1 [(a) = '{long}']; }}",
        " ".repeat(500_000)
    );
    assert_eq!(check_schema(&text(RecordFormat::Protobuf, wordy), None), Ok(()));
    let mut random = Random::seed_from_u64(5);
    for ((format, good), mut stream) in
        [(RecordFormat::Avro, AVRO), (RecordFormat::Protobuf, PROTO)].into_iter().zip(both(PLAIN))
    {
        let prefix: &[u8] = if format == RecordFormat::Avro { b"\0\0\0\0\x01" } else { b"\0\0\0\0\x01\0" };
        let (record, mut accepted) = ([prefix, &stream.write(&event(&mut random))].concat(), 0);
        for _ in 0..200 {
            let mut schema = good.as_bytes().to_vec();
            mutate(&mut schema, &mut random);
            let registry = OneSchema(Arc::new(text(format, String::from_utf8_lossy(&schema))));
            stream.reader = tidemark_formats::RecordReader::new(
                &stream.spec,
                &Vec::from_iter(0..8),
                Some(Arc::new(registry)),
            );
            accepted += usize::from(stream.read(&record)[0].starts_with('{'));
        }
        assert!((1..190).contains(&accepted), "{accepted} accepted");
    }
}

/// Has its schema under the id 1.
struct OneSchema(Arc<SchemaText>);

impl SchemaRegistry for OneSchema {
    fn schema(&self, id: SchemaId) -> Result<Arc<SchemaText>, RegistryError> {
        (id == SchemaId::Number(1))
            .then(|| Arc::clone(&self.0))
            .ok_or(RegistryError::Unusable("unknown".into()))
    }

    fn register(&self, _subject: &str, _schema: &str) -> Result<u32, RegistryError> {
        Err(RegistryError::Refused("read only".into()))
    }
}

#[test]
fn a_prefix_is_told_from_a_bare_record_and_names_the_missing_registry() {
    let mut json = Stream::new("fields.x = 'int'");
    json.check(b"\0\0\0\0\x07{\"x\":1}", &[r#"{"x":1}"#]);
    json.check(b"\0\0\0\0\x07\x02", &["![registry]"]);
    assert_lines(&json.read_with(b"\x02", &[("__value_schema_id", &[1; 17])]), &["![registry]"]);
    Stream::new("format = 'avro'\nfields.x = 'int'").check(b"\x02", &["![registry]"]);

    let fields =
        ["a", "b", "c", "d", "x"].map(|name| format!(r#"{{"name": "{name}", "type": "long"}}"#)).join(",");
    let own = format!(r#"{{"type": "record", "name": "R", "fields": [{fields}]}}"#);
    let registry = Arc::new(OneSchema(Arc::new(text(RecordFormat::Avro, record_of(r#""string""#)))));
    let mut stream =
        Stream::with("format = 'avro'\nschema = 'schema'\nfields.x = 'int'", &own, Some(registry));
    stream.check(b"\0\0\0\0\x04", &[r#"{"x":2}"#]);
    stream.check(b"\0\0\0\0\x01\x027", &[r#"{"x":7}"#]);
    stream.check(
        b"\0\0\0\0\x01\x02a",
        &[r#"!field `x`: "a" is not a number (schema id 1); the record is {"x":"a"}"#],
    );
    stream.check(b"\0\0\0\0\x09\x027", &["!unknown (schema id 9)"]);
}

#[test]
fn damaged_containers_envelopes_and_lines_never_panic() {
    let (mut random, avro) = (Random::seed_from_u64(6), stream("avro", &record_of(r#""long""#), "x = 'int'"));
    let schema = record_of(r#""long""#);
    let header = [
        &b"Obj\x01\x02\x16avro.schema"[..],
        &[(2 * schema.len()) as u8 | 0x80, 1],
        schema.as_bytes(),
        b"\0",
        &[7; 16],
    ];
    let file = [&header.concat()[..], b"\x04\x04\x02\x04", &[7; 16]].concat();
    let count = |file: Vec<u8>| {
        let mut reader = FileReader::open(Box::new(std::io::Cursor::new(file)), "x", &avro.spec).ok()?;
        std::iter::from_fn(|| reader.next_chunk().transpose())
            .map(|chunk| Some(chunk.ok()?.len()))
            .sum::<Option<usize>>()
    };
    assert_eq!((count(file.clone()), count(file[..file.len() - 1].to_vec())), (Some(2), None));
    let mut others = [
        (
            Stream::new("envelope = 'debezium'\nfields.x = 'decimal(2)?'"),
            crate::paths::change(r#"{"op":"c","after":{"x":1,"amount":"+x4="}}"#),
        ),
        (
            Stream::new("each = 'a'\nfields.x = { type = 'int', from = \"a[*].b[k='v'].c\" }"),
            r#"[{"a":[{"b":[{"k":"v","c":1}]}]}]"#.into(),
        ),
        (
            Stream::new("format = 'text'\npattern = 'combined'\nfields.url = 'string'"),
            r#"a b c [d] "GET /\x41 HTTP/1.1" 200 1 "\"" "f""#.into(),
        ),
    ];
    others.iter_mut().for_each(|(stream, good)| assert!(stream.read(good)[0].starts_with('{')));
    for _ in 0..3000 {
        let mut damaged = |good: &[u8]| {
            let mut record = good.to_vec();
            (0..3).for_each(|_| mutate(&mut record, &mut random));
            record
        };
        let file = damaged(&file);
        assert!(measure(|| count(file)).1.peak_bytes < 8 << 20);
        others.iter_mut().for_each(|(stream, good)| assert!(stream.read(damaged(good.as_bytes())).len() < 5));
    }
}
