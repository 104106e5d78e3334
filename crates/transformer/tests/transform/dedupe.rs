//! How long a key lives, and that each comes out once whatever happens to the job.

use std::collections::BTreeSet;
use std::path::Path;
use std::sync::Arc;

use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use serde_json::{Value, json};
use tidemark_core::Counts;
use tidemark_pipeline::Pipeline;
use tidemark_testkit::Simulation;

use super::{at, event, harness, pipeline, through};

const JOB: &str = "select = ['n', 'text']\ndedupe = { on = ['n'], within = '32s' }\n";

/// Sends one key at each step's watermark and time, and says which of them came out.
#[track_caller]
fn check(steps: &[(i64, i64)], expected: &[bool]) {
    for restarts in [false, true] {
        let mut harness = harness(JOB);
        harness.restarts_after_each_call = restarts;
        let passed = steps.iter().map(|&(watermark, second)| {
            harness.advance(at(watermark)).unwrap();
            through(&mut harness, [event(second, 1, "")]) != json!([])
        });
        assert_eq!(Vec::from_iter(passed), expected, "with restarts: {restarts}");
    }
}

#[test]
fn a_key_lives_for_within_and_a_duplicate_does_not_extend_that() {
    check(&[(0, 101), (100, 130), (133, 133), (136, 136), (160, 160)], &[true, false, false, true, false]);
}

#[test]
fn a_key_that_comes_behind_the_watermark_lives_as_long_from_then() {
    check(&[(500, 0), (532, 0), (535, 0)], &[true, false, true]);
}

#[test]
fn the_first_row_is_kept_and_keys_are_compared_column_by_column() {
    let rows = through(
        &mut harness(JOB),
        [event(9, 1, "first"), event(0, 1, "earlier"), event(0, (), "a"), event(0, (), "b")],
    );
    assert_eq!(rows, json!([{ "n": 1, "text": "first" }, { "n": null, "text": "a" }]));

    let mut harness = harness("dedupe = { on = ['n', 'text'], within = '1m' }");
    harness
        .send(
            "events",
            [event(0, 1, "23"), event(0, 12, "3"), event(0, 1, ""), event(0, 1, ()), event(5, 1, "23")],
        )
        .unwrap();
    assert_eq!(harness.out.counts, Counts { used: 4, duplicate: 1, ..Counts::default() });
}

#[test]
fn saved_state_is_a_few_chunks_of_sixteen_bytes_a_key_and_ends_as_nothing() {
    let mut harness = harness(JOB);
    for second in 0..320 {
        harness.send("events", (0..10).map(|n| event(second, second * 10 + n, ""))).unwrap();
        harness.advance(at(second)).unwrap();
        if second % 4 == 0 {
            harness.restart().unwrap();
            assert!(harness.state_rows() <= 350 && harness.saved.len() <= 35);
            assert_eq!(harness.saved.values().map(Vec::len).sum::<usize>() as u64, 16 * harness.state_rows());
        }
    }
    harness.advance(at(400)).unwrap();
    harness.restart().unwrap();
    assert_eq!((harness.state_rows(), harness.saved.len()), (0, 0));
}

#[test]
fn too_many_keys_stop_the_job_and_name_the_setting() {
    let mut harness = harness(&format!("{JOB}[limits]\nmax_dedupe_keys = 3"));
    harness.send("events", [1, 2, 3, 3].map(|n| event(0, n, ""))).unwrap();
    let error = harness.send("events", [event(0, 4, "")]).unwrap_err().to_string();
    assert!(error.contains("more than 3 keys") && error.contains("max_dedupe_keys"), "{error}");
}

#[test]
fn a_row_too_large_for_a_record_is_a_dead_letter() {
    let mut harness = harness(JOB);
    let rows = through(&mut harness, [event(0, 1, "x".repeat(6 << 20)), event(0, 1, "")]);
    assert_eq!(
        (rows, &*harness.out.rejects[0].reason),
        (json!([{ "n": 1, "text": "" }]), "the row takes more than 6 MiB")
    );
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 40,
        rng_seed: RngSeed::Fixed(3),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    /// Copies of a row come up to 10 seconds later, with their own times and on any partition.
    #[test]
    fn the_rows_are_those_of_a_batch_job(
        rows in prop::collection::vec((0..10_i64, 0..=20_i64, 0..3_usize), 1..250),
        seed: u64,
    ) {
        let job = "explode = { part = \"split(text, ' ')\" }\nwhere = 'n % 5 <> 0'\nselect = ['n', 'part']\n\
                   dedupe = { on = ['n', 'part'], within = '30s' }";
        let pipeline = Arc::new(Pipeline::parse(&pipeline(job), Path::new("test.toml"), &|_| None).unwrap());
        let mut simulation = Simulation::new(&pipeline, tidemark_transformer::build, seed).unwrap().with_faults();
        let (mut expected, mut counts) = (BTreeSet::new(), Counts::default());
        for (second, (back, delay, partition)) in (0..).zip(rows) {
            let n = second - back;
            simulation.send("events", partition, event(second - delay, n, "a b a").to_string());
            let is_new = ["a", "b"].map(|part| n % 5 != 0 && expected.insert(json!({ "n": n, "part": part }).to_string()));
            *if n % 5 == 0 { &mut counts.filtered } else if is_new[0] { &mut counts.used } else { &mut counts.duplicate } += 1;
            if second % 90 == 89 {
                simulation.run().unwrap();
            }
        }
        simulation.finish().unwrap();
        let mut found = Vec::from_iter(simulation.rows("out").iter().map(|row| row.parse::<Value>().unwrap().to_string()));
        found.sort();
        prop_assert_eq!(found, Vec::from_iter(expected));
        prop_assert_eq!(simulation.row_counts("out").counts, counts);
    }
}
