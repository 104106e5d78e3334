//! Busy keys, large rows and long runs.

use std::collections::BTreeSet;

use serde_json::json;
use tidemark_core::{EventTime, Output};

use super::{Event, Spec, at, harness, pairs};

fn busy(count: i64, second: impl Fn(i64) -> i64) -> impl Iterator<Item = String> {
    (0..count).map(move |n| Event { n, key: Some(1), second: second(n) }.json())
}

#[test]
fn a_flood_of_pairs_comes_out_in_pieces_and_survives_a_restart_between_any_two() {
    let mut harness = Spec::new("left", "all", (0, 100)).harness();
    harness.restarts_after_each_call = true;
    harness.send("b", busy(700, |n| n % 100)).unwrap();
    harness.send("a", busy(60, |_| 0)).unwrap();
    harness.advance(EventTime::MAX).unwrap();
    assert_eq!((harness.largest_output, harness.out.counts.used), (Output::FULL_ROWS, 760));
    assert_eq!(
        (harness.rows().len(), BTreeSet::from_iter(harness.rows().iter().map(|row| row.id)).len()),
        (42_000, 42_000)
    );
    assert!(harness.saved.is_empty());
}

/// Looking at every pair would take 900 million steps, and the test would not end.
#[test]
fn a_busy_key_with_equal_and_falling_times_is_not_searched_row_by_row() {
    const ROWS: i64 = 30_000;
    let mut harness = Spec::new("left", "last", (-3600, 0)).harness();
    harness.send("b", busy(ROWS, |n| 9 - n * 10 / ROWS)).unwrap();
    harness.send("a", busy(ROWS, |_| 5)).unwrap();
    harness.restarts_after_each_call = true;
    harness.advance(EventTime::MAX).unwrap();
    assert_eq!(harness.largest_output, Output::FULL_ROWS);
    assert!(pairs(harness.take_json()) == Vec::from_iter((0..ROWS).map(|n| (Some(n), Some(ROWS / 2 - 1)))));
}

#[test]
fn state_in_memory_and_saved_levels_off() {
    let mut harness = Spec::new("left", "last", (-80, 0)).harness();
    let mut sizes = Vec::new();
    for second in 0..400 {
        for stream in ["a", "b"] {
            harness
                .send(stream, (0..5).map(|n| Event { n, key: Some(second * 5 + n), second }.json()))
                .unwrap();
        }
        harness.advance(at(second)).unwrap();
        assert!(harness.state_rows() <= 5 * (80 + 2 * 10 + 1));
        if second % 100 == 99 {
            harness.restart().unwrap();
            sizes.push(harness.saved.values().map(Vec::len).sum::<usize>());
        }
    }
    assert!(sizes[3] <= sizes[0] * 11 / 10, "{sizes:?}");
}

#[test]
fn rows_larger_than_a_page_come_back_whole_and_one_larger_than_a_record_is_a_dead_letter() {
    let pipeline = Spec::new("inner", "all", (0, 5)).pipeline().replace("n = 'int'", "n = 'string'");
    let mut harness = harness(&pipeline);
    let record = |text: &str| json!({ "n": text, "key": 1, "time": at(0).to_string() });
    let texts = [200_000, 1, 65_500, 1, 40_000, 40_000].map(|length| "x".repeat(length));
    harness.send("a", texts.iter().chain([&"x".repeat(6 << 20)]).map(|text| record(text))).unwrap();
    harness.restart().unwrap();
    harness.send("b", [record("y")]).unwrap();
    assert!(harness.take_json() == texts.map(|text| json!({ "l": text, "r": "y" }).to_string()));
    assert_eq!(harness.out.rejects[0].reason, "the row takes more than 6 MiB");
}
