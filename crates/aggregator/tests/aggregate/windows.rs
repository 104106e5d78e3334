//! Fixed windows, running totals, the three modes and late rows.

use serde_json::json;
use tidemark_core::{EventTime, Value};

use crate::fixture::{Aggregate, END, event, keyed, time};

const NOTHING: [&str; 0] = [];

fn counts(settings: &str) -> Aggregate {
    Aggregate::new(&format!("by = ['k']\nselect = {{ c = 'count(*)' }}\n{settings}"))
}

#[test]
fn update_mode_sends_what_changed_and_then_the_final_row() {
    let mut job = counts("window = { size = '1m' }");
    let first = [keyed(59, "b"), keyed(0, "a"), keyed(60, "a"), event(1, ""), keyed(-1, "")];
    assert_eq!(job.push(&first).commit(), ["-60 0  1", "0 60 null 1", "0 60 a 1", "0 60 b 1", "60 120 a 1"]);
    assert_eq!(job.push(&[keyed(5, "b")]).advance(59).commit(), ["-60 0  1 final", "0 60 b 2"]);
    assert_eq!(job.output_watermark(), time(0));
    assert_eq!(job.commit(), NOTHING);
    assert_eq!(job.advance(60).commit(), ["0 60 null 1 final", "0 60 a 1 final", "0 60 b 2 final"]);
    assert_eq!((job.output_watermark(), job.state_rows()), (time(60), 1));
    assert_eq!(job.advance(END).commit(), ["60 120 a 1 final"]);
    assert_eq!((job.output_watermark(), job.operator().unwrap().holds_rows()), (EventTime::MAX, false));
}

#[test]
fn append_mode_sends_only_the_final_row() {
    let mut job = counts("window = { size = '1m', offset = '15s' }\nmode = 'append'");
    assert_eq!(job.push(&[keyed(14, "a"), keyed(15, "a"), keyed(74, "a")]).commit(), NOTHING);
    assert_eq!(job.advance(75).commit(), ["-45 15 a 1 final", "15 75 a 2 final"]);
}

#[test]
fn a_row_late_for_some_sliding_windows_counts_in_the_open_ones() {
    let mut job = counts("window = { size = '30s', slide = '10s' }");
    assert_eq!(job.push(&[keyed(25, "a")]).commit(), ["0 30 a 1", "10 40 a 1", "20 50 a 1"]);
    assert_eq!(job.advance(30).take(), ["0 30 a 1 final"]);
    assert_eq!(job.output_watermark(), time(10));
    job.push(&[keyed(15, "a"), keyed(15, "b"), keyed(9, "a")]).save();
    assert_eq!(job.take(), ["10 40 a 2", "10 40 b 1"]);
    assert_eq!(job.advance(END).take(), ["10 40 a 2 final", "10 40 b 1 final", "20 50 a 1 final"]);
    assert_eq!((job.out.counts.used, job.out.counts.late), (3, 1));
}

#[test]
fn a_late_row_is_shown_itself_and_a_late_partial_with_its_count() {
    let mut job = counts("window = { size = '1m' }");
    job.advance(60).push(&[event(59, r#""k":"a","extra":[1]"#)]);
    assert_eq!((job.out.late[0].time, job.out.late[0].id.is_some()), (time(59), true));
    assert_eq!(job.late(), [(1, json!({"t": "1970-01-01T00:00:59.000Z", "k": "a", "extra": [1]}))]);

    // From a partition that was idle while the others moved the watermark on.
    job.try_push(&[keyed(10, "a"), keyed(20, "a")], time(0)).unwrap();
    let (start, end) = ("1970-01-01T00:00:00.000Z", "1970-01-01T00:01:00.000Z");
    assert_eq!(job.late(), [(2, json!({"window_start": start, "window_end": end, "k": "a", "c": 2}))]);
    assert_eq!((job.commit().len(), job.out.counts.late), (0, 3));
}

#[test]
fn a_row_behind_its_partition_counts_while_another_holds_the_window_open() {
    let mut job = counts("window = { size = '1m' }");
    job.try_push(&[keyed(10, "a"), keyed(20, "a")], time(500)).unwrap();
    assert_eq!((job.commit(), job.late()), (vec!["0 60 a 2".to_owned()], vec![]));
}

#[test]
fn a_running_total_is_never_late_and_ends_with_the_input() {
    let mut job = counts("");
    assert_eq!(job.push(&[keyed(100, "a")]).advance(5000).commit(), ["a 1"]);
    assert_eq!(job.push(&[keyed(-7, "a")]).commit(), ["a 2"]);
    assert_eq!(job.advance(END).out.rows.times, [time(0)]);
    assert_eq!(job.take(), ["a 2 final"]);
}

#[test]
fn a_row_that_leaves_having_is_deleted_once() {
    let mut job = counts("window = { size = '1m' }\nhaving = 'c = 2'");
    let mut after_one_more = || job.push(&[keyed(1, "a")]).commit().join("|");
    assert_eq!([(); 4].map(|()| after_one_more()), ["", "0 60 a 2", "0 60 a 2 deleted", ""]);
    assert_eq!(job.push(&[keyed(1, "b"), keyed(1, "b")]).commit(), ["0 60 b 2"]);
    assert_eq!(job.push(&[keyed(1, "b")]).advance(60).commit(), ["0 60 b 2 final deleted"]);
}

#[test]
fn having_added_to_a_job_with_state_deletes_the_rows_sent_before() {
    let (mut before, mut after) = (counts("window = '1m'"), counts("window = '1m'\nhaving = 'c > 1'"));
    assert_eq!(before.push(&[keyed(1, "a"), keyed(1, "b")]).commit(), ["0 60 a 1", "0 60 b 1"]);
    after.saved = before.saved.clone();
    after.restore().unwrap();
    assert_eq!(after.commit(), ["0 60 a 1 deleted", "0 60 b 1 deleted"]);
    assert_eq!(after.push(&[keyed(2, "b"), keyed(2, "c")]).commit(), ["0 60 b 2"]);
    assert_eq!(after.advance(60).commit(), ["0 60 b 2 final"]);
}

#[test]
fn complete_mode_sends_the_whole_result_and_drops_nothing() {
    let mut job = counts("window = { size = '1m' }\nmode = 'complete'");
    assert_eq!(job.push(&[keyed(1, "a"), keyed(61, "a")]).advance(900).commit(), ["0 60 a 1", "60 120 a 1"]);
    assert_eq!(job.push(&[keyed(2, "a")]).commit(), ["0 60 a 2", "60 120 a 1"]);
    assert_eq!((job.commit().len(), job.output_watermark()), (0, EventTime::MIN));
    assert_eq!(job.advance(END).commit(), ["0 60 a 2 final", "60 120 a 1 final"]);
    assert_eq!(job.advance(END).commit(), NOTHING);
}

#[test]
fn a_row_pushed_past_the_limit_is_deleted() {
    let mut job = counts("mode = 'complete'\norder_by = 'c DESC'\nlimit = 2");
    assert_eq!(job.push(&["c", "b", "a", "c"].map(|key| keyed(0, key))).commit(), ["c 2", "a 1"]);
    assert_eq!(job.push(&["b", "b"].map(|key| keyed(0, key))).commit(), ["a 1 deleted", "b 3", "c 2"]);

    let many: Vec<_> = (0..50).map(|key| keyed(0, &key.to_string())).collect();
    let mut shuffle = job.prepare(&many, EventTime::MIN, 3);
    assert_eq!([0, 1, 2].map(|partition| shuffle.take(partition).len()), [1, 0, 0]);
}

#[test]
fn nulls_go_where_order_by_puts_them() {
    for (order, keys) in
        [("k NULLS LAST", "a b null"), ("k DESC NULLS FIRST", "null b a"), ("k DESC NULLS LAST", "b a null")]
    {
        let mut job = counts(&format!("mode = 'complete'\norder_by = '{order}'"));
        let rows = job.push(&[keyed(0, "a"), event(0, ""), keyed(0, "b")]).commit();
        assert_eq!(rows.join(" ").replace(" 1", ""), keys);
    }
}

#[test]
fn versions_follow_the_clock_but_never_go_back_with_it() {
    let mut job = counts("");
    let mut version_at = |now| {
        job.now = EventTime(now);
        job.push(&[keyed(0, "a")]).save();
        let version = job.out.rows.row(0).values().last().unwrap().into_owned();
        job.commit();
        version
    };
    assert_eq!([500, 500, 100, 900].map(&mut version_at), [500, 501, 502, 900].map(Value::Int));
}
