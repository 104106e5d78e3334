//! Paths, `each`, several events, headers and computed fields, in JSON.

use crate::stream::{Stream, assert_lines};

fn one(ty: &str, path: &str) -> Stream {
    Stream::new(&format!("fields.x = {{ type = '{ty}', from = \"{path}\" }}"))
}

#[test]
fn each_spelling_of_a_path_finds_its_value() {
    let record =
        r#"{"imp":[{"floor":1},{"floor":2}],"geo":{"n":3,"0":4},"q":[null,{"k":"a","v":5},{"k":7,"v":6}]}"#;
    for (path, value) in [
        ("imp[0].floor", "1"),
        ("imp.1.floor", "2"),
        ("$.geo.n", "3"),
        ("geo.0", "4"),
        ("q[k='a'].v", "5"),
        ("q[k=7].v", "6"),
        ("imp[2].floor", "null"),
        ("q[0].v", "null"),
        ("q[k='b'].v", "null"),
        ("site.page", "null"),
    ] {
        one("int?", path).check(record, &[&format!(r#"{{"x":{value}}}"#)]);
    }
    let mut named = Stream::new("fields = { 'geo.n' = 'int?' }");
    named.check(record, &[r#"{"geo.n":3}"#]);
    named.check(r#"{"geo":{"n":1},"geo.n":2}"#, &[r#"{"geo.n":2}"#]);
}

#[test]
fn a_learned_shape_does_not_hide_which_element_matches() {
    let mut stream = one("int?", "q[k='a'].v");
    stream.check(r#"{"q":[{"k":"a","v":1},{"k":"b","v":2}]}"#, &[r#"{"x":1}"#]);
    stream.check(r#"{"q":[{"k":"b","v":1},{"k":"a","v":2}]}"#, &[r#"{"x":2}"#]);
    stream.check(r#"{"q":[{"K":"a","v":1}]}"#, &["!the record has `K`"]);
}

#[test]
fn another_shape_on_the_way_is_a_dead_letter_and_null_is_null() {
    let mut stream = one("decimal(2)?", "after.amount");
    stream.check(r#"{"after":null}"#, &[r#"{"x":null}"#]);
    for (value, shape) in
        [(r#""{\"amount\":1}""#, "text"), (r#"[{"amount":1}]"#, "an array"), ("0", "a number")]
    {
        stream.check(
            format!(r#"{{"after":{value}}}"#),
            &[&format!("!`after` should be an object, but it is {shape}")],
        );
    }
    one("int?", "a[0]").check(r#"{"a":{"0":1}}"#, &["!`a` should be an array"]);
    one("int?", "a[k='v'].b").check(r#"{"a":["v"]}"#, &["!should be an object, but it is text"]);
}

const BIDS: &str = "each = 'seatbid[*].bid'\n[stream.s.fields]\nid = 'string'\n\
    seat = { type = 'string?', from = 'seatbid[*].seat' }\nprice = { type = 'int', from = 'seatbid[*].bid[*].price' }";

#[test]
fn each_makes_all_rows_of_an_event_or_none() {
    let mut stream = Stream::new(BIDS);
    let seats = r#"[{"bid":[{"price":1},{"price":2}],"seat":"a"},{"seat":"b"},{"bid":[{"price":3}]}]"#;
    let rows = [
        r#"{"id":"i","seat":"a","price":1}"#,
        r#"{"id":"i","seat":"a","price":2}"#,
        r#"{"id":"i","seat":null,"price":3}"#,
    ];
    stream.check(format!(r#"{{"seatbid":{seats},"id":"i"}}"#), &rows);
    stream.check(format!(r#"{{"id":"i","seatbid":{}}}"#, seats.replace('3', "0.5")), &["!field `price`"]);
    for no_bid in [r#"{"nbr":2}"#, r#"{"seatbid":null}"#, r#"{"seatbid":[]}"#] {
        stream.check(no_bid, &[]);
    }
    stream.check(r#"{"id":"i","seatBid":[]}"#, &["!the record has `seatBid`"]);
    stream.check(r#"{"id":"i","seatbid":{"bid":[]}}"#, &["!`seatbid` should be an array"]);
}

#[test]
fn the_rows_of_an_event_are_limited_in_number_and_size() {
    let event = |id: usize, bids: usize| {
        format!(
            r#"{{"id":"{}","seatbid":[{{"bid":[{}]}}]}}"#,
            "i".repeat(id),
            vec![r#"{"price":1}"#; bids].join(",")
        )
    };
    let mut stream = Stream::new(BIDS);
    assert_eq!(stream.read(event(1, 100_000)).len(), 100_000);
    assert_lines(&stream.read(event(1, 100_001)), &["!more than 100000 rows"]);
    assert_lines(&stream.read(event(500_000, 1000)), &["!would take more than 33554432 bytes"]);
}

#[test]
fn several_events_in_a_record_are_read_one_by_one() {
    let mut stream = Stream::new("fields.n = 'int'");
    for record in [
        "[{\"n\":1}, {\"n\":2}]",
        "{\"n\":1}\r\n{\"n\":2}\n",
        "{\"n\":1}{\"n\":2}",
        "\0\0\0\0\x07[{\"n\":1}]\n[{\"n\":2}]",
    ] {
        stream.check(record, &[r#"{"n":1}"#, r#"{"n":2}"#]);
    }
    stream.check(r#"[{"n":"x"},5,{"n":2}]"#, &[r#"{"n":2}"#, "!is not a number", "!not a JSON object"]);
    stream.check(r#"[{"n":1},{"n":2}"#, &["!not valid JSON"]);
    assert_lines(&stream.read("{}".repeat(100_001)), &["!more than 100000 events"]);
}

#[test]
fn a_flaw_matters_only_in_a_value_that_is_read() {
    let flaws: [(&[u8], &str); 7] = [
        (b"NaN", "not numbers"),
        (b"-Infinity", "not numbers"),
        (b"[1, {\"a\": inf}]", "not numbers"),
        (b"1e999", "too large"),
        (br#""\ud83c""#, "half of a character"),
        (br#""\udf0d\n""#, "half of a character"),
        (b"\"caf\xe9\"", "not UTF-8"),
    ];
    for (flaw, reason) in flaws {
        let record = [br#"{"n":1,"other":"#, flaw, b"}"].concat();
        Stream::new("fields.n = 'int'").check(&record, &[r#"{"n":1}"#]);
        for ty in ["string?", "float?", "json?"] {
            one(ty, "other").check(&record, &[&format!("!{reason}")]);
        }
    }
    one("string?", "prénom").check(b"{\"pr\xe9nom\":\"a\"}", &["!set `encoding`"]);
}

#[test]
fn a_time_that_was_never_set_is_null_where_it_may_be() {
    for unset in [
        r#""0001-01-01T00:00:00Z""#,
        r#""0001-01-01 00:00:00 +0000 UTC""#,
        r#""0000-00-00 00:00:00""#,
        "-62135596800000",
    ] {
        one("timestamp?", "t").check(format!(r#"{{"t":{unset}}}"#), &[r#"{"x":null}"#]);
        one("timestamp", "t").check(format!(r#"{{"t":{unset}}}"#), &["!field `x`"]);
    }
    one("timestamp?", "t").check(r#"{"t":"0001-01-02T00:00:00Z"}"#, &["!outside the years"]);
}

#[test]
fn fields_come_from_headers_and_from_the_fields_above_them() {
    let mut stream = Stream::new(
        "time = 'at'\n[stream.s.fields]\ntenant = { type = 'int?', header = 'tenant' }\nday = 'string'\n\
         at = { type = 'timestamp', expr = \"to_timestamp(day || 'T10:00:00')\" }\nnext = { type = 'int?', expr = 'tenant + 1' }",
    );
    let (record, row) =
        (br#"{"day":"2025-04-20","tenant":9}"#, r#""day":"2025-04-20","at":"2025-04-20T10:00:00.000Z""#);
    let found = stream.read_with(record, &[("tenant", b"1"), ("tenant", b"2")]);
    assert_lines(&found, &[&format!(r#"{{"tenant":2,{row},"next":3}}"#)]);
    stream.check(record, &[&format!(r#"{{"tenant":null,{row},"next":null}}"#)]);
    assert_lines(
        &stream.read_with(record, &[("tenant", b"x")]),
        &["!the header `tenant` is \"x\", which is not a number"],
    );
    assert_lines(&stream.read_with(record, &[("Tenant", b"1")]), &["!the record has `Tenant`"]);
    stream.check(r#"{"day":"soon"}"#, &["!field `at`"]);
}

const CHANGE: &str = r#"{"schema":{"type":"struct","fields":[{"field":"after","type":"struct","fields":[
    {"field":"amount","type":"bytes","name":"org.apache.kafka.connect.data.Decimal","parameters":{"scale":"2"}},
    {"field":"free","type":"struct","name":"io.debezium.data.VariableScaleDecimal"},
    {"field":"day","type":"int32","name":"io.debezium.time.Date"}]}]},"payload":PAYLOAD}"#;

pub fn change(payload: &str) -> String {
    CHANGE.replace("PAYLOAD", payload)
}

#[test]
fn envelopes_are_opened_and_their_types_applied() {
    let fields = "fields = { _op = 'string', id = 'int', amount = 'decimal(2)?', free = 'float?', day = 'timestamp?', note = 'string?' }";
    let mut stream = Stream::new(&format!("envelope = 'debezium'\ntimezone = '+01:00'\n{fields}"));
    let insert = r#"{"op":"c","before":null,"after":{"id":1,"amount":"+x4=","free":{"scale":1,"value":"Dw=="},"day":20198}}"#;
    let row = r#"{"_op":"c","id":1,"amount":-12.50,"free":1.5,"day":"2025-04-19T23:00:00.000Z","note":null}"#;
    stream.check(change(insert), &[row]);
    stream.check(insert, &["!field `amount`"]);
    let deleted = r#"{"_op":"d","id":1,"amount":null,"free":null,"day":null,"note":null}"#;
    stream.check(r#"{"op":"d","before":{"id":1},"after":null}"#, &[deleted]);
    for no_row in [&change("null"), r#"{"op":"t"}"#, "null"] {
        stream.check(no_row, &[]);
    }
    stream.check(r#"{"op":"u","after":"{\"id\":1}"}"#, &["!`after` should be an object, but it is text"]);
    stream.check(r#"{"op":"u","after":{"id":1,"note":"__debezium_unavailable_value"}}"#, &["!field `note`"]);
    stream.check(r#"{"id":1}"#, &["!no `op`"]);
    let mut connect = Stream::new("envelope = 'connect'\nfields = { 'after.amount' = 'decimal(2)' }");
    connect.check(change(insert), &[r#"{"after.amount":-12.50}"#]);
}
