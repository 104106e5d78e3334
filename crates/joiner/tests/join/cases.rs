//! Short scripts, each run straight through and with a restart after every call.

use tidemark_core::{Counts, EventTime, Origin};
use tidemark_testkit::OperatorHarness;

use super::{Event, Spec, at, harness, pairs};

/// `a1@5` sends row 1 at second 5 to stream `a`; `a1@5?` has a null key; `w5` is a watermark.
/// Gives what each word emitted, as in `1+2` for a pair and `1+` for a left row alone.
fn play(harness: &mut OperatorHarness, script: &str) -> String {
    let mut said = Vec::new();
    for word in script.split(' ') {
        let (stream, rest) = word.split_at(1);
        match rest.trim_end_matches('?').split_once('@') {
            Some((n, second)) => {
                let key = (!word.ends_with('?')).then_some(1);
                harness.send(
                    stream,
                    [Event { n: n.parse().unwrap(), key, second: second.parse().unwrap() }.json()],
                )
            }
            None => harness.advance(at(rest.parse().unwrap())),
        }
        .unwrap();
        let side = |n: Option<i64>| n.map(|n| n.to_string()).unwrap_or_default();
        let rows =
            pairs(harness.take_json()).into_iter().map(|(l, r)| format!("{word}:{}+{}", side(l), side(r)));
        said.extend(rows.chain(harness.out.late.drain(..).map(|_| format!("{word}:late"))));
    }
    said.join(" ")
}

#[track_caller]
fn check(spec: Spec, script: &str, expected: &str) {
    for restarts in [false, true] {
        let mut harness = spec.harness();
        harness.restarts_after_each_call = restarts;
        assert_eq!(play(&mut harness, script), expected, "with restarts: {restarts}");
    }
}

#[test]
fn both_ends_of_the_range_count() {
    check(Spec::new("inner", "all", (2, 4)), "a1@10 b2@11 b3@12 b4@14 b5@15", "b3@12:1+3 b4@14:1+4");
}

#[test]
fn an_unmatched_row_comes_out_only_when_the_watermark_is_past_its_range() {
    check(Spec::new("left", "all", (0, 5)), "a1@10 w15 w16", "w16:1+");
    check(Spec::new("left", "all", (0, 5)), "a1@10 w15 b2@15 w99", "b2@15:1+2");
    check(Spec::new("anti", "all", (0, 5)), "a1@10 a2@20 b3@12 w25 w26", "w26:2+");
    check(Spec::new("full", "all", (-3, 5)), "b1@10 w13 w14", "w14:+1");
}

#[test]
fn first_and_last_go_by_time_and_then_by_offset() {
    let script = "b1@8 b2@8 b3@6 b4@6 a9@10 b5@11 w10 w11";
    check(Spec::new("inner", "first", (-5, 0)), script, "w11:9+3");
    check(Spec::new("inner", "last", (-5, 0)), script, "w11:9+2");
    check(Spec::new("full", "last", (-5, 0)), "b1@7 b2@8 a9@10 w99", "w99:+1 w99:9+2");
}

#[test]
fn a_null_key_matches_nothing_and_still_comes_out_of_an_outer_side() {
    check(Spec::new("full", "all", (0, 5)), "a1@10? b2@10? w99", "w99:+2 w99:1+");
    let mut inner = Spec::new("inner", "all", (0, 5)).harness();
    assert_eq!(play(&mut inner, "a1@10? b2@10? w99"), "");
    assert_eq!(inner.out.counts, Counts { filtered: 2, ..Counts::default() });
}

#[test]
fn a_row_behind_the_watermark_finds_its_partner_until_it_is_late() {
    check(Spec::new("anti", "all", (0, 5)), "b1@10 w15 a2@10 w99", "");
    check(Spec::new("inner", "all", (0, 5)), "b1@10 w15 a2@10 w16 a3@10", "a2@10:2+1 a3@10:late");
    check(Spec::new("inner", "all", (-5, 0)), "a1@10 w12 b2@7 b3@6", "b2@7:1+2 b3@6:late");
}

#[test]
fn a_row_that_came_out_alone_is_never_paired_later() {
    check(Spec::new("full", "all", (-5, 0)), "a1@10 w11 b2@9 w99", "w11:1+ w99:+2");
}

#[test]
fn a_row_at_the_watermark_is_not_late_even_if_its_whole_range_has_passed() {
    check(Spec::new("inner", "all", (5, 9)), "a1@10 w17 b2@17", "b2@17:1+2");
    check(Spec::new("left", "last", (-9, -5)), "b1@10 w17 a2@17", "a2@17:2+1");
    check(Spec::new("full", "last", (-9, -5)), "b1@10 w19 a2@19 w99", "a2@19:2+1");
}

#[test]
fn a_row_on_both_sides_pairs_with_itself_and_is_counted_once() {
    let mut harness = Spec { is_self: true, ..Spec::new("inner", "all", (0, 5)) }.harness();
    assert_eq!(play(&mut harness, "a1@10 a2@12 w13 a3@1"), "a1@10:1+1 a2@12:1+2 a2@12:2+2 a3@1:late");
    assert_eq!(harness.out.counts, Counts { used: 2, late: 1, ..Counts::default() });
    let previous = Spec { is_self: true, ..Spec::new("left", "last", (-9, -1)) };
    check(previous, "a1@10 a2@12 a3@13 w99", "w99:1+ w99:2+1 w99:3+2");
}

#[test]
fn a_late_row_is_reported_whole() {
    let mut harness = Spec::new("inner", "all", (0, 5)).harness();
    harness.advance(at(16)).unwrap();
    let record = format!(r#"{{"n":1,"key":1,"time":"{}","unused":"kept"}}"#, at(10));
    harness.send("a", [&record]).unwrap();
    assert_eq!(
        (&harness.out.late[0].row, harness.out.late[0].time, harness.out.late[0].watermark),
        (&record, at(10), at(16))
    );
}

#[test]
fn the_output_watermark_waits_for_the_earliest_left_row_that_may_still_come_out() {
    for (kind, matching) in [("inner", "all"), ("left", "all"), ("inner", "first")] {
        let mut harness = Spec::new(kind, matching, (0, 100)).harness();
        for (script, second) in
            [("w5", 5), ("a1@10 a2@50 w60", 10), ("w110", 10), ("w111", 50), ("w151", 151)]
        {
            play(&mut harness, script);
            assert_eq!(harness.output_watermark(), at(second), "{kind} {matching} after {script}");
        }
    }
    let mut harness = Spec::new("left", "last", (-100, 0)).harness();
    play(&mut harness, "b1@10 a2@70 w60");
    assert_eq!(harness.output_watermark(), at(60));
}

#[test]
fn a_pair_has_the_left_time_and_an_id_that_does_not_depend_on_when_it_was_found() {
    let emitted = ["all", "first"].map(|matching| {
        let mut harness = Spec::new("inner", matching, (0, 5)).harness();
        harness.send("b", [Event { n: 1, key: Some(1), second: 12 }.json()]).unwrap();
        harness.send("a", [10, 11].map(|second| Event { n: 2, key: Some(1), second }.json())).unwrap();
        harness.advance(EventTime::MAX).unwrap();
        harness.rows()
    });
    assert_eq!(emitted[0], emitted[1]);
    assert_eq!([emitted[0][0].time, emitted[0][1].time], [at(10), at(11)]);
    assert_ne!(emitted[0][0].id, emitted[0][1].id);
}

#[test]
fn a_failing_expression_makes_a_dead_letter_and_the_job_goes_on() {
    const OVERFLOW: &str = " * 4611686018427387904";
    let pipeline = Spec::new("inner", "all", (0, 5)).pipeline();
    let mut selecting = harness(&pipeline.replace("r = 'r.n'", &format!("big = 'l.n{OVERFLOW}', r = 'r.n'")));
    assert_eq!(play(&mut selecting, "a2@10 a1@11 b3@12"), "b3@12:1+3");
    let reject = &selecting.out.rejects[0];
    assert!(reject.reason.contains("`big`"), "{}", reject.reason);
    assert_eq!(
        (&reject.origin, &*reject.payload),
        (&Origin::Computed, &br#"{"left":{"n":2},"right":{"n":3}}"#[..])
    );

    let mut filtering =
        harness(&pipeline.replace("as = 'l'", &format!("as = 'l', where = 'n{OVERFLOW} > 0'")));
    assert_eq!(play(&mut filtering, "a2@10 a1@11 a0@11 b3@12"), "b3@12:1+3");
    assert_eq!(filtering.out.counts, Counts { used: 2, filtered: 1, rejected: 1, ..Counts::default() });
}

#[test]
fn too_many_rows_stop_the_job_and_name_the_setting() {
    let mut harness =
        harness(&(Spec::new("inner", "all", (0, 5)).pipeline() + "[limits]\nmax_join_rows = 2"));
    play(&mut harness, "a1@10 b2@99");
    let error = harness.send("a", [Event { n: 3, key: Some(1), second: 10 }.json()]).unwrap_err().to_string();
    assert!(error.contains("more than 2 rows") && error.contains("max_join_rows"), "{error}");
}

#[test]
fn damaged_state_is_an_error_and_never_a_panic() {
    let spec = Spec::new("full", "all", (0, 5));
    let mut whole = spec.harness();
    play(&mut whole, "a1@10 b2@12 a3@30");
    whole.restart().unwrap();
    let mut refused = 0;
    for (key, value) in &whole.saved {
        for (byte, flip) in (0..value.len()).flat_map(|byte| [(byte, 0x80), (byte, 0x07)]) {
            let mut harness = spec.harness();
            harness.saved = whole.saved.clone();
            harness.saved.get_mut(key).unwrap()[byte] ^= flip;
            refused += usize::from(harness.restart().and_then(|()| harness.advance(EventTime::MAX)).is_err());
        }
    }
    assert!(refused > 0);
}
