//! Sessions: what joins, what closes, and what is late.

use tidemark_core::Span;

use crate::fixture::{Aggregate, END, keyed, time};

fn sessions() -> Aggregate {
    Aggregate::new("window = { gap = '10s' }\nby = ['k']\nselect = { c = 'count(*)' }")
}

#[test]
fn a_row_exactly_one_gap_later_joins_even_when_the_watermark_is_there() {
    let mut job = sessions();
    job.push(&[keyed(0, "a"), keyed(10, "a"), keyed(0, "b"), keyed(11, "b")]).advance(20);
    job.push(&[keyed(20, "a")]).advance(END);
    assert_eq!(job.take(), ["0 10 b 1 final", "11 21 b 1 final", "0 30 a 3 final"]);
}

#[test]
fn a_row_between_two_sessions_merges_them_and_deletes_their_rows() {
    let mut job = sessions();
    assert_eq!(
        job.push(&[keyed(0, "a"), keyed(20, "a"), keyed(22, "a")]).commit(),
        ["0 10 a 1", "20 32 a 2"]
    );
    assert_eq!(job.push(&[keyed(21, "a")]).commit(), ["20 32 a 3"]);
    assert_eq!(job.push(&[keyed(10, "a")]).commit(), ["0 10 a 1 deleted", "20 32 a 3 deleted", "0 32 a 5"]);
    assert_eq!(job.advance(33).commit(), ["0 32 a 5 final"]);
}

#[test]
fn a_closed_session_is_never_reopened_or_overlapped() {
    let mut job = sessions();
    assert_eq!(job.push(&[keyed(0, "a")]).advance(12).commit(), ["0 10 a 1 final"]);
    let rows = [keyed(5, "a"), keyed(10, "a"), keyed(11, "a"), keyed(5, "b"), keyed(2, "c")];
    assert_eq!(job.push(&rows).commit(), ["5 15 b 1", "11 21 a 1"]);
    let late: Vec<_> = job.late().into_iter().map(|(_, row)| row.to_string()).collect();
    assert_eq!(late, [0, 1, 4].map(|row| rows[row].clone()));
}

#[test]
fn an_old_row_counts_inside_an_open_session_but_cannot_move_its_start() {
    let mut job = sessions();
    job.push(&[10, 20, 30, 40].map(|second| keyed(second, "a"))).advance(45);
    job.push(&[keyed(12, "a"), keyed(9, "a")]).advance(END);
    assert_eq!((job.take(), job.out.counts.late), (vec!["10 50 a 5 final".to_owned()], 1));
}

#[test]
fn an_open_session_holds_the_output_watermark_at_its_start() {
    let mut job = sessions();
    job.push(&[0, 10, 20, 30].map(|second| keyed(second, "a"))).advance(40).commit();
    assert_eq!(job.output_watermark(), time(0));
    // A row just after 31 can still start a session.
    assert_eq!(job.advance(41).output_watermark(), time(31) + Span(1));
}
