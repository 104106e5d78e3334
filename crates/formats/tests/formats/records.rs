use tidemark_core::{Batch, Column, DataType, Decimal, EventTime, RowId, Value};
use tidemark_formats::{JsonDecoder, JsonEncoder, MAX_DEPTH};

use crate::{check, check_values, spec};

#[test]
fn reads_an_ad_event_as_python_writes_it() {
    check(
        &spec("timestamp timestamp; event_type string; country string; revenue decimal(6); bid_price float?"),
        r#"{"event_id": "E1765818248891151", "timestamp": "2025-12-16T02:04:08.891156", "user_id": "U95480", "campaign_id": "C004", "ad_format": "rewarded_video", "country": "UK", "device": "Android", "event_type": "click", "revenue": 0.0165}"#,
        r#"{"timestamp":"2025-12-16T02:04:08.891156Z","event_type":"click","country":"UK","revenue":0.016500,"bid_price":null}"#,
    );
}

#[test]
fn decimals_are_exact_or_refused() {
    let cases = [
        ("0", "0.000000"),
        ("-12.5", "-12.500000"),
        ("1e-05", "0.000010"),
        ("1.5E+3", "1500.000000"),
        ("0e99", "0.000000"),
        ("0.01650000000000", "0.016500"),
        ("9999999999999999999", "9999999999999999999.000000"),
        ("99999999999999999999999999999999.999999", "99999999999999999999999999999999.999999"),
        ("1e32", "!too large"),
        ("0.30000000000000004", "0.300000"),
        ("-0.7999999999999999", "-0.800000"),
        ("5.551115123125783e-17", "0.000000"),
        ("1234567.8900000001", "1234567.890000"),
        ("0.016499999910593033", "0.016500"),
        ("0.0000001", "!field `x`: 0.0000001 has more than 6 decimal places"),
        ("0.0165001", "!more than 6"),
        ("0.3333333333333333", "!more than 6"),
        ("123456789012.1234567", "!more than 6"),
        ("null", "!add `?`"),
        ("true", "!field `x`: true is not a number"),
    ];
    check_values(&spec("x decimal(6)"), &cases);
}

#[test]
fn numbers_may_be_quoted_and_spelled_by_people() {
    let cases = [
        (r#"" +1.5 ""#, "1.500"),
        (r#"".5""#, "0.500"),
        (r#""0,016""#, "0.016"),
        (r#""1,234.5""#, "1234.500"),
        (r#""−1.234,5""#, "-1234.500"),
        (r#""1 234 567,5""#, "1234567.500"),
        (r#""12,34,567.5""#, "1234567.500"),
        (r#""1.234""#, "1.234"),
        (r#""1,234""#, "!`decimal_separator`"),
        (r#""1,2,3""#, "!not a number"),
        (r#""NaN""#, "!not a number"),
        (r#""1e""#, "!not a number"),
        (r#""""#, "null"),
    ];
    let mut spec = spec("x decimal(3)?");
    check_values(&spec, &cases);
    spec.decimal_separator = Some(b',');
    check_values(
        &spec,
        &[(r#""1,234""#, "1.234"), (r#""1.234""#, "1234.000"), ("1.234", "1.234"), (r#""1.5""#, "!`,`")],
    );
}

#[test]
fn other_types_take_their_common_spellings() {
    let ints = [
        ("-9223372036854775808", "-9223372036854775808"),
        ("9223372036854775808", "!too large"),
        ("3.0", "3"),
        ("1e3", "1000"),
        (r#""007""#, "7"),
        (r#""1,000""#, "1000"),
        ("3.5", "!not a whole number"),
        (r#""""#, "!is empty"),
    ];
    check_values(&spec("x int"), &ints);
    check_values(&spec("x float"), &[("1", "1.0"), (r#""2.5e-3""#, "0.0025"), (r#""inf""#, "!not a number")]);
    check_values(
        &spec("x bool"),
        &[("true", "true"), (r#""FALSE""#, "false"), ("1", "true"), ("2", "!true or false")],
    );
    let strings = [
        ("12345678901234567890123", r#""12345678901234567890123""#),
        (r#""""#, r#""""#),
        ("[1]", "!as json"),
    ];
    check_values(&spec("x string"), &strings);
    check_values(&spec("x json"), &[(r#"{ "a b": [1, "\" "] }"#, r#"{"a b":[1,"\" "]}"#), ("null", "null")]);
}

#[test]
fn paths_reach_into_objects() {
    let spec = spec("id int from=meta.user.id; page string? from=meta.page; ip int? from=..ip");
    check(&spec, r#"{"meta":{"user":{"id":7},"page":"p"},"id":1,"..ip":2}"#, r#"{"id":7,"page":"p","ip":2}"#);
    check(&spec, r#"{"meta.user.id":7}"#, r#"{"id":7,"page":null,"ip":null}"#);
    check(&spec, r#"{"meta":null}"#, "!field `id` (from `meta.user.id`) is missing");
    check(&spec, r#"{"meta":{"usr":{"id":7}}}"#, "!did you mean `usr`?");
    check(&spec, r#"{"meta":{"user":{"id":7},"Page":"p"}}"#, "!has `Page`");
    check(&spec, r#"{"meta":{"user":{"id":7}},"meta":{}}"#, "!`meta` appears twice");
    let both = crate::spec("meta json; id int from=meta.id");
    check(&both, r#"{"meta":{"id": 7}}"#, r#"{"meta":{"id":7},"id":7}"#);
}

#[test]
fn a_misspelt_key_is_never_a_null() {
    check(&spec("timestamp timestamp"), r#"{"time":1}"#, "!did you mean `time`?");
    let unrelated = crate::Rows::new(&spec("event_type string")).decode(br#"{"event_id":1}"#);
    assert_eq!(unrelated, Err("field `event_type` is missing".into()));
    check(
        &spec("timestamp timestamp"),
        r#"{"timestmp":1}"#,
        "!`timestamp` is missing; did you mean `timestmp`?",
    );
    for (field, key) in [
        ("revenue", "revenu"),
        ("revenue", "reveneu"),
        ("revenue", "revanue"),
        ("revenue", "Revenue "),
        ("user_id", "userId"),
        ("user_id", "usr_id"),
        ("bid_price", "bid_pricee"),
    ] {
        check(
            &spec(&format!("{field} int?")),
            &format!(r#"{{"{key}":1}}"#),
            &format!("!but the record has `{key}`"),
        );
    }
}

#[test]
fn an_honest_neighbour_is_no_misspelling() {
    for (field, key) in [
        ("user_id", "user_ip"),
        ("feature_1", "feature_2"),
        ("feature_1", "feature_12"),
        ("variant_a", "variant_b"),
        ("cost", "host"),
        ("date", "data"),
        ("min_price", "max_price"),
        ("event", "vent"),
        ("address", "address2"),
    ] {
        check(
            &spec(&format!("{field} int?")),
            &format!(r#"{{"{key}":1}}"#),
            &format!(r#"{{"{field}":null}}"#),
        );
    }
    // A declared field is innocent even where a job does not want it.
    let mut decoder = JsonDecoder::new(&spec("country string?; county string?"), &[0]);
    assert_eq!(decoder.decode(br#"{"county":"Kent"}"#, &mut [Column::new(DataType::String)]), Ok(()));
}

#[test]
fn reasons_say_what_is_wrong_with_a_record() {
    let spec = spec("a int");
    check(&spec, "", "!the record is empty");
    check(&spec, "{", "!not valid JSON: expected a key in double quotes, but the record ends");
    check(&spec, r#"{"a":1,"b":None}"#, "!expected a value at byte 12: `None}`");
    check(&spec, "[1]", "!not a JSON object");
    check(&spec, r#"{"a":1,"\u0061":2}"#, "!`a` appears twice");
    check(&spec, r#"{"a":1,"b":2,"b":3}"#, r#"{"a":1}"#);
}

#[test]
fn nesting_has_a_limit() {
    let nested =
        |depth: usize| format!(r#"{{"a":1,"b":{}{}}}"#, "[".repeat(depth - 1), "]".repeat(depth - 1));
    check(&spec("a int"), &nested(MAX_DEPTH), r#"{"a":1}"#);
    check(&spec("a int"), &nested(MAX_DEPTH + 1), "!nested more than 127 deep");
    check(&spec("a int"), &nested(1_000_000), "!nested more than");
}

#[test]
fn encoded_rows_come_back_exactly() {
    let spec = spec("click string?; clicks int; a.\"b float; d decimal(18); t timestamp; ok bool; row json");
    let mut batch = Batch::new(&spec.schema());
    let texts = [None, Some(""), Some(" null "), Some("\0\"\\\n한😀")];
    let floats = [-0.0, f64::MIN_POSITIVE / 4.0, f64::MAX, 0.1 + 0.2];
    let units = [0, 1, Decimal::MAX_UNITS, -Decimal::MAX_UNITS];
    let times = [0, -1, 1_745_159_575_000_120, 10_413_791_999_999_999];
    for (at, json) in ["null", "\"\"", "1.50", r#"{"a":[1e5," "]}"#].into_iter().enumerate() {
        let row = [
            texts[at].into(),
            [0, -1, i64::MIN, i64::MAX][at].into(),
            floats[at].into(),
            Decimal::new(units[at], 18).into(),
            EventTime(times[at]).into(),
            (at == 1).into(),
            Value::Json(json.into()),
        ];
        batch.push(EventTime(0), RowId(0), &row[..]);
    }
    let (encoder, mut decoder) =
        (JsonEncoder::new(&spec.schema()), JsonDecoder::new(&spec, &[0, 1, 2, 3, 4, 5, 6]));
    let mut columns = Batch::new(&spec.schema()).columns;
    for row in 0..batch.len() {
        let mut json = Vec::new();
        encoder.encode(&batch, row, &mut json);
        decoder.decode(&json, &mut columns).unwrap();
    }
    assert_eq!(format!("{columns:?}"), format!("{:?}", batch.columns));
}
