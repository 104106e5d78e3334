//! Each function at its edges, and what happens when a row or a group has no value.

use tidemark_core::Origin;

use crate::fixture::{Aggregate, END, event};

/// The result over one column's values, which must be the same from one batch and from a commit for each row.
#[track_caller]
fn check(call: &str, column: &str, values: &[&str], expected: &str) {
    let records: Vec<_> = values.iter().map(|value| event(0, &format!(r#""{column}":{value}"#))).collect();
    for rows in [records.len(), 1] {
        let mut job = Aggregate::new(&format!("select = {{ r = \"{call}\" }}"));
        for batch in records.chunks(rows) {
            job.push(batch).commit();
        }
        assert_eq!(job.advance(END).take(), [format!("{expected} final")], "{call}, {rows} at a time");
    }
}

const MAX: &str = "9223372036854775807";

#[test]
fn nulls_are_skipped() {
    check("count(*)", "n", &["null", "1"], "2");
    check("count(n)", "n", &["null", "1"], "1");
    check("avg(n)", "n", &["null", "1", "2"], "1.5");
    check("first(n)", "n", &["null", "1", "2"], "1");
    for function in ["sum", "avg", "min", "max", "stddev", "variance", "mode", "first", "last"] {
        check(&format!("{function}(d)"), "d", &["null"], "null");
    }
    check("approx_percentile(x, 0.5)", "x", &["null"], "null");
    check("count(DISTINCT s)", "s", &["null"], "0");
    check("approx_count_distinct(s)", "s", &["null"], "0");
    check("collect_list(s, 3)", "s", &["null"], "[]");
}

#[test]
fn sums_and_means_are_exact() {
    check("sum(d)", "d", &["0.10", "0.20"], "0.30");
    check("sum(n)", "n", &[MAX, MAX, "-9223372036854775807", "-7"], "9223372036854775800");
    check("avg(n)", "n", &[MAX, MAX], "9.223372036854776e18");
    check("sum(d)", "d", &["99999999999999999999.99", "0.01"], "100000000000000000000.00");
    check("sum(x)", "x", &["1e100", "1.5", "-1e100"], "1.5");
    // Dividing the float of the sum gives 0.034999999999999996.
    check("round(avg(d), 2)", "d", &["0.07", "0.07", "0.07", "0", "0", "0"], "0.04");
}

#[test]
fn the_spread_of_large_values_is_kept() {
    check("stddev(x)", "x", &["5"], "null");
    check("stddev(x)", "x", &["0.1", "0.1", "0.1"], "0.0");
    check("stddev(x)", "x", &["1000000000000001", "1000000000000002", "1000000000000003"], "1.0");
    check("stddev(x)", "x", &["-1e300", "0", "1e300"], "1e300");
    check("variance(n)", "n", &[MAX, "9223372036854775805"], "2.0");
    check("variance(d)", "d", &["100000000000000000000000.10", "100000000000000000000000.20"], "0.005");
}

#[test]
fn ties_have_one_answer() {
    check("mode(s)", "s", &[r#""b""#, r#""c""#, r#""a""#, r#""c""#, r#""b""#], "b");
    check("last(n)", "n", &["3", "1", "2"], "2");
    check("collect_list(n, 2)", "n", &["3", "1", "2"], "[3,1]");
    check("count(DISTINCT x)", "x", &["0.0", "-0.0", "1"], "2");
    check("min(x)", "x", &["-0.0", "0.0"], "0.0");
}

#[test]
fn a_percentile_is_one_of_the_values() {
    for (fraction, expected) in
        [("0.0", "-40.0"), ("0.25", "-40.0"), ("0.5", "0.0"), ("0.75", "1000.0"), ("1.0", "1001.0")]
    {
        check(&format!("approx_percentile(n, {fraction})"), "n", &["1001", "-40", "1000", "0"], expected);
    }
}

#[test]
fn a_row_whose_expression_fails_leaves_no_trace() {
    let mut job = Aggregate::new(
        r#"by = ["k"]
        where = "n > 0"
        select = { c = "count(*)", m = "max(n)", total = "sum(CAST(s AS int)) FILTER (WHERE n < 9)" }"#,
    );
    let row = |key, n, s| event(0, &format!(r#""k":"{key}","n":{n},"s":"{s}""#));
    let rows =
        [row("a", 1, "5"), row("a", 2, "five"), row("b", 1, "six"), row("a", 0, "x"), row("c", 9, "x")];
    assert_eq!(job.push(&rows).commit(), ["a 1 1 5", "c 1 9 null"]);
    assert_eq!((job.out.counts.used, job.out.counts.filtered, job.out.counts.rejected), (2, 1, 2));
    assert!(job.out.rejects[0].reason.contains("five"), "{}", job.out.rejects[0].reason);
    assert_eq!(job.out.rejects[0].payload, rows[1].as_bytes());
}

#[test]
fn a_sum_that_does_not_fit_is_a_dead_letter_and_its_earlier_figure_is_deleted() {
    let mut job = Aggregate::new("window = { size = '1m' }\nby = ['k']\nselect = { total = 'sum(n)' }");
    let row = |key| event(0, &format!(r#""k":"{key}","n":{MAX}"#));
    assert_eq!(job.push(&[row("a")]).commit(), [format!("0 60 a {MAX}")]);
    let rows = job.push(&[row("a"), row("b")]).advance(60).commit();
    assert_eq!(rows, ["0 60 a null final deleted".to_owned(), format!("0 60 b {MAX} final")]);
    let [reject] = &job.out.rejects[..] else { panic!("{:?}", job.out.rejects) };
    assert!(reject.reason.contains("1.8446744073709552e19 is too great for int"), "{}", reject.reason);
    assert!(reject.payload.ends_with(br#""k":"a"}"#));
    assert_eq!((&reject.origin, job.out.counts.used, job.out.counts.rejected), (&Origin::Computed, 3, 0));
}

#[test]
fn a_decimal_sum_stops_at_38_digits() {
    let mut job = Aggregate::new("select = { total = 'sum(d)' }");
    let rows = vec![event(0, &format!(r#""d":{}"#, "9".repeat(36))); 5];
    assert_eq!((job.push(&rows).advance(END).take().len(), job.out.rejects.len()), (0, 1));
}
