//! Commits that must shrink, and records that must fit.

use std::collections::BTreeMap;

use tidemark_testkit::Simulation;

use crate::{SUMS, event, finals, pipeline, rows, services};

const EVENTS: i64 = 1500;

/// Copies, deduplicates and sums a megabyte and a half, in as many groups as there are events.
fn check(seed: u64, hinder: impl Fn(&mut Simulation)) {
    let copies = "[transform.copy]\nfrom = 'events'\ntrigger = '1h'\n\
                  [transform.once]\nfrom = 'events'\ntrigger = '1h'\ndedupe = { on = 'id', within = '1h' }\n";
    let pipeline = pipeline(&format!("{SUMS}trigger = '1h'\n{copies}"));
    let mut simulation = Simulation::new(&pipeline, services, seed).unwrap().with_faults();
    hinder(&mut simulation);
    let key = |id: i64| format!("{id:0>1000}");
    (0..EVENTS).for_each(|id| simulation.send("events", id as usize % 2, event(id, 0, &key(id), id)));
    simulation.finish().unwrap();

    let expected: BTreeMap<_, _> = (0..EVENTS).map(|id| ((0, key(id)), id)).collect();
    assert!(finals(&simulation, "sums") == expected, "seed {seed}");
    for stream in ["copy", "once"] {
        let mut ids: Vec<i64> =
            rows(&simulation, stream).iter().map(|row| row["id"].as_i64().unwrap()).collect();
        ids.sort_unstable();
        assert!(ids.into_iter().eq(0..EVENTS), "{stream}, seed {seed}");
    }
}

#[test]
fn commits_shrink_until_they_pass_a_quota() {
    // No commit of more than 450 kB ends within the time-out.
    (0..4).for_each(|seed| check(seed, |simulation| simulation.set_quota(Some(30_000))));
}

#[test]
fn no_record_is_longer_than_its_topic_allows() {
    (0..3).for_each(|seed| check(seed, |simulation| simulation.set_max_record_bytes(20_000)));
}
