//! The corners of the language. The manual's examples cover its ordinary use.

use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use tidemark_core::expr::{EvalError, Expr};
use tidemark_core::{Decimal, EventTime, Value};
use tidemark_pipeline::{JobKind, Pipeline};

use crate::parse;

const NOW: EventTime = EventTime(1_800_000_000_000_000);

/// The row of `docs/expressions.md`.
fn sample(name: &str) -> Value<'static> {
    match name {
        "country" => "KR".into(),
        "clicks" => 7.into(),
        "ratio" => 1.005.into(),
        "revenue" => Decimal::new(16_500, 6).into(),
        "time" => EventTime(1_745_159_575_250_000).into(),
        "extra" => Value::Json(r#"{"tags":["a","b"],"bid":{"price":0.10}}"#.into()),
        _ => Value::Null,
    }
}

fn compile(sql: &str) -> Result<Pipeline, String> {
    let text = format!(
        r#"name = "p"
        transform.t = {{ from = "s", select.x = "${{SQL}}" }}
        [stream.s.fields]
        {}"#,
        "country = 'string'\ndevice = 'string?'\nclicks = 'int'\nratio = 'float'\nrevenue = 'decimal(6)'\n\
         time = 'timestamp'\nextra = 'json'\nfloor = 'int?'\n'bid price' = 'float?'\nunknown = 'bool?'"
    );
    parse(&text, &[("SQL", sql)]).map_err(|error| error.to_string())
}

fn run(
    pipeline: &Pipeline,
    value_of: impl Fn(&str) -> Value<'static>,
) -> (&Expr, Result<Value<'static>, EvalError>) {
    let job = &pipeline.jobs[0];
    let JobKind::Transform(transform) = &job.kind else { unreachable!() };
    let row: Vec<_> = job.inputs[0].schema.iter().map(|field| value_of(&field.name)).collect();
    let expr = &transform.computed[0];
    (expr, expr.eval(&row[..], NOW).map(Value::into_owned))
}

/// `value: type`, or what went wrong.
pub fn evaluate(sql: &str) -> String {
    match compile(sql).as_ref().map(|pipeline| run(pipeline, sample)) {
        Ok((expr, Ok(value))) => format!("{value}: {}{}", expr.ty, if expr.nullable { "?" } else { "" }),
        Ok((_, Err(error))) => format!("fails: {error}"),
        Err(report) => format!("refused: {report}"),
    }
}

#[track_caller]
fn check(cases: &[(&str, &str)]) {
    for (sql, expected) in cases {
        assert_eq!(evaluate(sql), *expected, "{sql}");
    }
}

#[test]
fn logic_has_three_values() {
    check(&[
        ("unknown AND clicks = 0", "false: bool?"),
        ("unknown AND clicks = 7", "null: bool?"),
        ("unknown OR clicks = 0", "null: bool?"),
        ("NOT unknown", "null: bool?"),
        ("unknown IS NOT TRUE", "true: bool"),
        ("clicks IN (7, NULL)", "true: bool?"),
        ("clicks NOT IN (1, NULL)", "null: bool?"),
        ("clicks BETWEEN floor AND 3", "false: bool?"),
        ("clicks NOT BETWEEN floor AND 9", "null: bool?"),
        ("device <=> NULL", "true: bool"),
        ("CASE device WHEN device THEN 1 ELSE 2 END", "2: int"),
        ("CASE WHEN unknown THEN 1 ELSE 2.5 END", "2.5: decimal(1)"),
        ("concat(country, device)", "null: string?"),
        ("\"bid price\" + `bid price`", "null: float?"),
    ]);
}

#[test]
fn only_the_chosen_branch_can_fail() {
    check(&[
        ("CASE WHEN country = 'KR' THEN 0 ELSE country::int END", "0: int"),
        ("coalesce(clicks, country::int)", "7: int"),
        ("country <> 'KR' AND country::int > 0", "false: bool"),
    ]);
}

#[test]
fn numbers_are_exact_or_fail() {
    check(&[
        ("0.1 + 0.2 = 0.3", "true: bool"),
        ("0.3 / 3", "0.1: float"),
        ("9007199254740993 > 9007199254740992.0", "true: bool"),
        ("-9223372036854775807 - 1", "-9223372036854775808: int"),
        ("clicks + 9223372036854775807", "fails: 7 + 9223372036854775807 is too large for int"),
        ("ratio * 1.79e308", "fails: 1.005 * 1.79e308 is too large for float"),
        ("exp(clicks * 200)", "fails: the result for 1400.0 is too large for float"),
        ("(clicks * 1e30)::int", "fails: 7e30 cannot be cast to int"),
        ("ln(clicks - 7)", "null: float?"),
        ("power(clicks - 7, -1)", "null: float?"),
        ("log(2, 8)", "3.0: float"),
        ("-(ratio - ratio)", "0.0: float"),
        ("revenue % 0.01", "0.006500: decimal(6)"),
        ("round(-2.5)", "-3: decimal(0)"),
        ("round(-25e-1)", "-3.0: float"),
        ("round(ratio * 1e300, 2) = ratio * 1e300", "true: bool"),
        ("round(ratio / 1e300, 38)", "0.0: float"),
        ("round(1250e0, -2)", "1300.0: float"),
        ("round(revenue, -38)", "0: decimal(0)"),
        ("floor(-revenue)", "-1: int"),
        ("'1.2345e2'::decimal(1)", "123.5: decimal(1)"),
    ]);
    assert!(
        evaluate("revenue * 99999999999999999999999999999999999999").ends_with("too large for decimal(6)")
    );
}

#[test]
fn a_rounding_or_a_comparison_sees_fractions_unless_a_float_is_asked_for() {
    check(&[
        ("CAST(0.15 - 0.15 / 1.2 AS decimal(2))", "0.03: decimal(2)"),
        ("CAST(clicks * (1 / 3) * 3 AS int)", "7: int"),
        ("CAST((clicks * (1 / 3))::float * 3 AS int)", "6: int"),
        ("CAST(clicks * (1e0 / 3) * 3 AS int)", "6: int"),
        ("clicks * (1 / 3) * 3 = clicks", "true: bool"),
        ("clicks * (1 / 3) * 3", "6.999999999999999: float"),
        ("floor(coalesce(clicks * (1 / 3), ratio) * 3)", "7: int"),
        ("round(coalesce(floor / 2, ratio) * 1, 2)", "1.01: float"),
        ("CAST(clicks * 9223372036854775807 - clicks * 9223372036854775806 AS int)", "7: int"),
        ("TRY_CAST(clicks * 9223372036854775807 / 2 AS int)", "null: int?"),
        ("CAST(clicks * 1000000000000000000 / 0.7 AS int)", "fails: about 1e19 is too large for int"),
        (
            "CAST((unix_micros(time) * 5 + 1) / 1000000 AS timestamp)",
            "2246-07-06T00:44:36.250001Z: timestamp",
        ),
        ("round(clicks / (1 / 49 * 49 - 1))", "fails: the exact result is null, and its column may not be"),
    ]);
}

#[test]
fn arithmetic_on_times_fails_beyond_the_calendar() {
    let (first, last) = ("TIMESTAMP '0001-01-01'", "TIMESTAMP '9999-12-30'");
    for sql in [
        format!("{first} - clicks * INTERVAL '1us'"),
        format!("{last} + clicks * INTERVAL '1d'"),
        format!("date_trunc('hour', {first} + clicks * INTERVAL '1s', '+05:30')"),
        format!("date_trunc('year', {first} + clicks * INTERVAL '1s', '-05:00')"),
        "time + clicks * 1317624576693539401 * INTERVAL '1w'".into(),
        "time - 99999999999999999999999999999999 * INTERVAL '1s'".into(),
        "timestamp_millis(clicks * 1317624576693539401)".into(),
        "timestamp_micros(-clicks * 1317624576693539401 - 1)".into(),
    ] {
        assert!(evaluate(&sql).ends_with("is outside the years 1 to 9999"), "{sql}: {}", evaluate(&sql));
    }
    assert_eq!(evaluate(&format!("{first} - {last}")), "-315537724800.000000: decimal(6)");
    assert!(evaluate("time + INTERVAL '106751992 days'").contains("is not a length of time"));
}

#[test]
fn text_counts_characters() {
    check(&[
        ("substring('가나다라', -3, 2)", "나다: string"),
        ("substring('abc', -5, 3)", "a: string"),
        ("SUBSTRING(country FROM 0 FOR 1)", "K: string"),
        ("substring(country, 9)", ": string"),
        ("right(country, 9)", "KR: string"),
        ("TRIM(LEADING '0' FROM '0010')", "10: string"),
        ("POSITION('다' IN '가나다')", "3: int"),
        ("split_part('a:::b', '::', -1)", ":b: string"),
        ("split('a\"', '')", r#"["a","\""]: json"#),
        ("'a.c' LIKE 'a.c' AND 'abc' NOT LIKE 'a.c' AND 'a\nb' LIKE 'a%'", "true: bool"),
        ("'5%' LIKE '5!%' ESCAPE '!' AND '55' NOT LIKE '5\\%'", "true: bool"),
        ("country ILIKE 'kr' AND country RLIKE 'R$'", "true: bool"),
        ("split_part(country, '', clicks - 7)", "fails: split_part counts from 1, and was asked for part 0"),
        ("country::int", "fails: 'KR' cannot be cast to int"),
        ("get_json_object(country, 'a')", "fails: 'KR' is not JSON"),
        (r#"'{ "a b" : [1.50, "\" }"] }'::json"#, r#"{"a b":[1.50,"\" }"]}: json"#),
        (r#"get_json_object('{"a.b":{"c":null}}', '$["a.b"].c')"#, "null: string?"),
    ]);
}

#[test]
fn times_follow_the_zone() {
    let twice = "date_trunc('hour', TIMESTAMP '2025-10-26T01:30:00Z', 'Europe/Berlin')";
    check(&[
        (twice, "2025-10-26T01:00:00.000Z: timestamp"),
        ("date_trunc('hour', time, 'Asia/Kolkata')", "2025-04-20T14:30:00.000Z: timestamp"),
        ("date_trunc('week', time)", "2025-04-14T00:00:00.000Z: timestamp"),
        ("date_trunc('QUARTER', time, '+09:00')", "2025-03-31T15:00:00.000Z: timestamp"),
        ("CAST(time AS date)", "2025-04-20T00:00:00.000Z: timestamp"),
        ("extract(isodow FROM time) * 100 + week(time)", "716: int"),
        ("current_timestamp - time > INTERVAL '1' DAY", "true: bool"),
        ("INTERVAL '1h' / 2 + time", "2025-04-20T15:02:55.250Z: timestamp"),
        ("to_timestamp('1745159575', '%s')", "2025-04-20T14:32:55.000Z: timestamp"),
        ("(-0.5)::timestamp::int", "-1: int"),
        (
            "timestamp_seconds(clicks * 1000000000000)",
            "fails: the time made from 7000000000000 is outside the years 1 to 9999",
        ),
    ]);
}

#[test]
fn what_cannot_work_is_refused_in_the_check() {
    for (sql, expected) in [
        ("contry", "did you mean `country`?"),
        ("uper(country)", "did you mean `upper`?"),
        ("country = \"KR\"", "for text write 'KR'"),
        ("country = 7", "of type int, which does not go with string"),
        ("device = NULL", "IS NULL"),
        ("upper(clicks)", "CAST(... AS string)"),
        ("upper(country, 1)", "takes 1 argument, not 2"),
        ("time + 5", "only an interval"),
        ("time + INTERVAL 1 MONTH", "no fixed length"),
        ("time > '2025-02-30'", "cannot be cast to timestamp"),
        ("hour(time, 'Asia/Seol')", "did you mean `Asia/Seoul`?"),
        ("strftime(time, 'yyyy-MM-dd')", "not a strftime format"),
        ("revenue * revenue * revenue * 1.5", "19 places"),
        ("split(country, '\\s+')", "regexp_split"),
        ("regexp_extract(country, '(')", "unclosed group"),
        ("regexp_extract(country, '(a)', 2)", "from 0 to 1"),
        ("country LIKE device", "must be constant"),
        ("sum(clicks)", "cannot be used here"),
        ("clicks +", "found its end"),
        ("CASE WHEN unknown THEN 1", "expected END"),
        ("clicks clicks", "does not belong here"),
        ("clicks IN (SELECT 1)", "a subquery"),
    ] {
        let outcome = evaluate(sql);
        assert!(outcome.starts_with("refused") && outcome.contains(expected), "{sql}: {outcome}");
    }
}

#[test]
fn size_has_limits_that_fit_a_thread_s_stack() {
    let nested =
        |open: &str, close: &str, depth| format!("{}clicks{}", open.repeat(depth), close.repeat(depth));
    assert_eq!(evaluate(&nested("abs(", ")", 38)), "7: int");
    assert_eq!(evaluate(&nested("", " + 1", 39)), "46: int");
    assert_eq!(
        evaluate(&nested("", " = 0 OR clicks", 2000).replace("clicks =", "1 =").replace("clicks", "true")),
        "true: bool"
    );
    for (open, close) in
        [("(", ")"), ("abs(", ")"), ("- ", ""), ("", " + 1"), ("", "::int"), ("CASE WHEN true THEN ", " END")]
    {
        for depth in [41, 1500] {
            assert!(
                evaluate(&nested(open, close, depth)).contains("more than 40 levels"),
                "{open} {close} {depth}"
            );
        }
    }
    assert!(evaluate(&nested("", " + 1", 5000)).contains("more than 10000 words"));
    for sql in ["rpad(country, 16777217)", "replace(rpad(country, 5000), ' ', rpad(country, 5000))"] {
        assert_eq!(evaluate(sql), "fails: the text would be longer than 16777216 bytes");
    }
}

fn numeric_sql() -> impl Strategy<Value = String> {
    let leaves =
        vec!["clicks", "ratio", "revenue", "floor", "0", "-1", "2.5", "1e308", "9223372036854775807", "NULL"];
    let forms = vec![
        "(A + B)",
        "(A - B)",
        "(A * B)",
        "(A / B)",
        "(A % B)",
        "div(A, B)",
        "power(A, B)",
        "least(A, B)",
        "coalesce(A, B)",
        "nullif(A, B)",
        "if(A < B, A, B)",
        "round(A, 2)",
        "round(A, -1)",
        "ceil(A)",
        "abs(A)",
        "sqrt(A)",
        "sign(A)",
        "A::int",
        "A::decimal(3)",
        "A::string::float",
        "TRY_CAST(A AS int)",
        "year(A::timestamp)",
        "length(substring(country, A::int, B::int))",
        "length(right(country, A::int))",
    ];
    prop::sample::select(leaves).prop_map(String::from).prop_recursive(3, 12, 2, move |inner| {
        (prop::sample::select(forms.clone()), inner.clone(), inner).prop_map(|(form, a, b)| {
            let spell = |word: &str| word.strip_prefix('A').map(|rest| format!("({a}){rest}"));
            let words = form.split_inclusive(['(', ' ']).map(|word| match word {
                "AS " => word.to_owned(),
                _ => spell(word).unwrap_or_else(|| word.replacen('B', &format!("({b})"), 1)),
            });
            words.collect()
        })
    })
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 1000,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    /// Columns panic on a value of another type, so this is what every operator relies on.
    #[test]
    fn a_value_has_the_type_that_the_check_promised(
        sql in numeric_sql(),
        clicks in prop_oneof![Just(i64::MIN), Just(i64::MAX), -3..3_i64],
        ratio in prop_oneof![prop::num::f64::NORMAL, -3.0..3.0],
        units in prop_oneof![Just(Decimal::MAX_UNITS), Just(-Decimal::MAX_UNITS), -5_000_000..5_000_000_i128],
    ) {
        let Ok(pipeline) = compile(&sql) else { return Err(TestCaseError::reject("refused")) };
        let (expr, result) = run(&pipeline, |name| match name {
            "clicks" => clicks.into(),
            "ratio" => ratio.into(),
            "revenue" => Decimal::new(units, 6).into(),
            other => sample(other),
        });
        if let Ok(value) = result {
            prop_assert!(value.ty().map_or(expr.nullable, |ty| ty == expr.ty), "{value:?} for {expr:?}");
            prop_assert!(value.as_f64().is_none_or(f64::is_finite));
        }
    }

    #[test]
    fn a_float_rounds_as_its_spelling_does(whole in -99_999..99_999_i64) {
        let pipeline = compile("round(ratio, 2)").unwrap();
        let rounded = run(&pipeline, |_| format!("{whole}e-3").parse::<f64>().unwrap().into()).1.unwrap();
        let cents = (whole + 5 * whole.signum()) / 10;
        prop_assert_eq!(rounded, Value::Float(format!("{cents}e-2").parse().unwrap()));
    }
}
