//! Jobs get the columns that they need, and their expressions point at the right ones.

use tidemark_core::expr::Expr;
use tidemark_core::{EventTime, Span, Value};
use tidemark_pipeline::{Function, JobKind, Meta, Method, Source};

use crate::{columns, with_jobs};

/// Appends each expression's value to the row, as an operator does.
fn widen(mut row: Vec<Value<'static>>, exprs: &[Expr]) -> Vec<Value<'static>> {
    for expr in exprs {
        let value = expr.eval(&row[..], EventTime(0)).unwrap().into_owned();
        row.push(value);
    }
    row
}

#[test]
fn an_aggregate_makes_each_call_once_and_its_entries_build_on_each_other() {
    let pipeline = with_jobs(
        r#"[aggregate.a]
        from = "events"
        window = "1m"
        by = "lower(country) AS land"
        select = { n = "sum(n)", rows = "count(1)", most = "max(n)", mean = "n / count(*)" }
        having = "min(n) > 0""#,
    );
    let job = &pipeline.jobs[0];
    let JobKind::Aggregate(plan) = &job.kind else { panic!() };
    assert_eq!(columns(&job.inputs[0].schema), "country string, n int");
    let calls: Vec<_> =
        plan.calls.iter().map(|it| (it.function, it.argument.as_ref().and_then(Expr::as_column))).collect();
    let over_n = [Function::Max, Function::Min, Function::Sum].map(|function| (function, Some(1)));
    assert_eq!(calls, [&[(Function::Count, None)], &over_n[..]].concat());

    let results = [4, 9, 1, 10].map(Value::Int);
    let row = widen([vec![Value::Null; 3], results.into()].concat(), &plan.select);
    assert_eq!(row[7..], [10.into(), 4.into(), 9.into(), 2.5.into()]);
    assert!(plan.having.as_ref().unwrap().holds(&row[..], EventTime(0)).unwrap());
    let stream = job.output.as_ref().unwrap();
    assert_eq!(
        (stream.time, &stream.key[..], stream.versions.unwrap().version),
        (Some(0), &[0, 1, 2][..], 9)
    );
}

#[test]
fn a_result_may_be_null_only_if_it_can_be() {
    for (call, ty) in [
        ("sum(n)", "int"),
        ("sum(price)", "decimal(2)?"),
        ("sum(n) FILTER (WHERE n > 1)", "int?"),
        ("coalesce(sum(price), 0)", "decimal(2)"),
        ("count(price) FILTER (WHERE n > 1)", "int"),
        ("count(DISTINCT user)", "int"),
        ("count_if(n > 1)", "int"),
        ("avg(n)", "float"),
        ("stddev(n)", "float?"),
        ("approx_percentile(n, 0.5)", "float"),
        ("last(user)", "string?"),
        ("collect_list(user, 5)", "json"),
    ] {
        let pipeline = with_jobs(&format!("[aggregate.a]\nfrom = 'events'\nselect.x = '{call}'"));
        assert_eq!(pipeline.stream("a").unwrap().schema[0].type_name(), ty, "{call}");
    }
}

#[test]
fn a_union_widens_numbers_and_fills_gaps() {
    let pipeline = with_jobs("[transform.t]\nfrom = ['events', 'others']\nselect = ['n', 'at', '_stream']");
    let inputs = &pipeline.jobs[0].inputs;
    assert_eq!(columns(&inputs[1].schema), "at timestamp?, n decimal(3), _stream string");
    assert_eq!(inputs[0].sources, [Source::Field(1), Source::Field(4), Source::Meta(Meta::Stream)]);
    assert_eq!(inputs[1].sources, [Source::Absent, Source::Field(3), Source::Meta(Meta::Stream)]);
    assert_eq!(pipeline.stream("t").unwrap().time, None);
}

#[test]
fn a_transform_s_row_widens_step_by_step() {
    let pipeline = with_jobs(
        r#"[table.lands]
        path = "lands.csv"
        key = "code"
        fields = { code = "string", unused = "int", tags = "string" }
        [transform.t]
        from = "events"
        lookup = { table = "lands", on = "country" }
        explode = "split(tags, ' ') AS tag"
        derive = { tag = "upper(tag)" }
        select = { label = "country || tag", when = "at" }
        dedupe = { on = ["id", "tag"], within = "1m" }"#,
    );
    let job = &pipeline.jobs[0];
    let JobKind::Transform(plan) = &job.kind else { panic!() };
    let lookup = plan.lookup.as_ref().unwrap();
    assert_eq!(columns(&job.inputs[0].schema), "id string, at timestamp, country string");
    assert_eq!((lookup.on[0].as_column(), &lookup.columns[..]), (Some(2), &[2][..]));
    assert_eq!(lookup.table.path.to_str(), Some("conf/lands.csv"));

    let row =
        widen(vec!["e1".into(), EventTime(5).into(), "KR".into(), "a b".into(), "a".into()], &plan.computed);
    let pick = |columns: &[usize]| columns.iter().map(|column| row[*column].clone()).collect::<Vec<_>>();
    assert_eq!(pick(&plan.output), ["KRA".into(), EventTime(5).into()]);
    assert_eq!(pick(&plan.dedupe.as_ref().unwrap().on), ["e1".into(), "A".into()]);
    assert_eq!(job.output.as_ref().unwrap().time, Some(1));
}

#[test]
fn a_changed_time_column_keeps_its_place_but_is_the_event_time_no_more() {
    let pipeline = with_jobs("[transform.t]\nfrom = 'events'\nderive.at = \"at + INTERVAL '1h'\"");
    let stream = pipeline.stream("t").unwrap();
    assert_eq!((&stream.schema, stream.time), (&pipeline.streams[0].schema, None));
}

#[test]
fn a_join_keeps_only_what_it_selects() {
    let pipeline = with_jobs(
        r#"[join.j]
        left = { from = "events", where = "e.user IS NOT NULL", as = "e" }
        right = "others"
        on = "others.n = e.n"
        between = ["-1m", "0s"]
        kind = "left"
        select = { id = "e.id || right.id", time = "at", size = "length(id)" }"#,
    );
    let job = &pipeline.jobs[0];
    let JobKind::Join(plan) = &job.kind else { panic!() };
    assert_eq!(columns(&job.inputs[0].schema), "id string, at timestamp, user string?, n int");
    assert_eq!((&plan.left.columns[..], &plan.right.columns[..]), (&[1, 0][..], &[0][..]));
    assert_eq!(plan.left.on[0].ty, plan.right.on[0].ty);
    let row = widen(vec![EventTime(5).into(), "l".into(), "r".into()], &plan.select);
    assert_eq!(row[3..], ["lr".into(), EventTime(5).into(), 2.into()]);
    let stream = job.output.as_ref().unwrap();
    assert_eq!(
        (columns(&stream.schema).as_str(), stream.time),
        ("id string?, time timestamp, size int?", Some(1))
    );
}

#[test]
fn a_full_join_without_select_has_its_key_once_and_no_time() {
    let pipeline = with_jobs(
        "[join.j]\nleft = 'others'\nright = 'others'\non = 'id'\nbetween = [0, '1s']\nkind = 'full'",
    );
    let stream = pipeline.stream("j").unwrap();
    let expected = "id string, seen timestamp?, country int?, n decimal(3)?, \
                    right_seen timestamp?, right_country int?, right_n decimal(3)?";
    assert_eq!((columns(&stream.schema).as_str(), stream.time), (expected, None));
    assert_eq!(pipeline.jobs[0].inputs.len(), 1);
}

#[test]
fn watches_share_inputs_and_key_columns_and_jobs_come_in_the_order_of_flow() {
    let pipeline = with_jobs(
        r#"[store.d]
        from = "d"
        [detect.d]
        watch = [
          { from = "a", metric = "total", trials = "rows", missing = 0 },
          { from = "events", metric = "n", by = ["user", "country"], method = "threshold", above = 5 },
          { from = "a", metric = "rows", method = "zscore" },
        ]
        [aggregate.a]
        from = "events"
        window = { size = "1m", slide = "10s" }
        by = "country"
        select = { unused = "min(n)", rows = "count(*)", total = "sum(n)" }"#,
    );
    assert_eq!(pipeline.jobs.iter().map(|job| &job.name).collect::<Vec<_>>(), ["a", "d", "store.d"]);
    let job = &pipeline.jobs[1];
    let JobKind::Detect(plan) = &job.kind else { panic!() };
    let [first, second, third] = &plan.watches[..] else { panic!() };
    assert_eq!(job.inputs.iter().map(|input| input.final_only).collect::<Vec<_>>(), [true, false]);
    assert_eq!((first.value, first.window, first.step), (4, Some((0, 1)), Some(Span::seconds(10))));
    assert!(matches!(first.method, Method::Adaptive { trials: Some(3), .. }));
    assert_eq!((&second.key[..], second.window, third.input), (&[(0, 3), (1, 2)][..], None, 0));
    assert!(
        columns(&job.output.as_ref().unwrap().schema).contains("country string, user string?, key string")
    );
}

#[test]
fn reading_final_rows_that_never_come_is_warned_of() {
    let totals = "[aggregate.a]\nfrom = 'events'\nselect.rows = 'count(*)'\n";
    assert_eq!(with_jobs(&format!("{totals}[store.s]\nfrom = 'a'")).warnings, [""; 0]);
    for reader in ["[transform.t]\nfrom = 'a'", "[store.s]\nfrom = 'a'\nfinal_only = true"] {
        assert!(with_jobs(&format!("{totals}{reader}")).warnings[0].contains("`a`, which has no window"));
    }
    let untimed =
        with_jobs(&format!("[stream.s]\nfields.ts = 'timestamp'\n{}", totals.replace("events", "s")));
    assert!(untimed.warnings[0].contains("time = \"ts\""));
}
