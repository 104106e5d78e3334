use std::collections::BTreeMap;
use std::ops::Range;

use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};
use tidemark_testkit::Simulation;

use crate::{SUMS, event, finals, pipeline, rows, services};

const CHAIN: &str = r#"
[transform.paid]
from = "events"
where = "cents > 0"
[transform.once]
from = "paid"
dedupe = { on = ["id"], within = "10m" }
[aggregate.minutes]
from = "once"
window = { size = "1m" }
by = ["key"]
select = { cents = "sum(cents)" }
[aggregate.sums]
from = "minutes"
window = { size = "2m" }
by = ["key"]
mode = "append"
select = { cents = "sum(cents)" }
"#;

struct Sent {
    /// Each event's second, key and cents, however often it was sent.
    events: Vec<(i64, String, i64)>,
    records: u64,
    malformed: u64,
}

/// Each partition is in order of time but for less than the watermark, and they move at different speeds.
fn send(simulation: &mut Simulation, seed: u64, count: i64, repeats: bool) -> Sent {
    let mut random = SmallRng::seed_from_u64(seed);
    let (mut clocks, mut sent) = ([5, 5], Sent { events: Vec::new(), records: 0, malformed: 0 });
    for id in 0..count {
        let partition = usize::from(random.random_ratio(1, 4));
        clocks[partition] += random.random_range(0..25);
        let second = clocks[partition] - random.random_range(0..5);
        let (key, cents) = (format!("k{}", random.random_range(0..3)), random.random_range(1..1000));
        for _ in 0..if repeats && random.random_ratio(1, 5) { 2 } else { 1 } {
            simulation.send("events", partition, event(id, second, &key, cents));
            sent.records += 1;
        }
        if random.random_ratio(1, 10) {
            simulation.send("events", partition, "{");
            (sent.records, sent.malformed) = (sent.records + 1, sent.malformed + 1);
        }
        sent.events.push((second, key, cents));
    }
    sent
}

fn recount(sent: &Sent, minutes: i64) -> BTreeMap<(i64, String), i64> {
    let mut sums = BTreeMap::new();
    for (second, key, cents) in &sent.events {
        *sums.entry((second / 60 / minutes * minutes, key.clone())).or_default() += cents;
    }
    sums
}

fn check(jobs: &str, first_job: &str, minutes: i64, seeds: Range<u64>) {
    let (pipeline, mut faults, schedules) = (pipeline(jobs), 0, seeds.end - seeds.start);
    for seed in seeds {
        let mut simulation = Simulation::new(&pipeline, services, seed).unwrap().with_faults();
        let sent = send(&mut simulation, seed, 24, jobs != SUMS);
        simulation.finish().unwrap();
        assert_eq!(finals(&simulation, "sums"), recount(&sent, minutes), "seed {seed}");
        assert_eq!(rows(&simulation, "dead_letters").len() as u64, sent.malformed, "seed {seed}");
        assert_eq!(simulation.rows("late_events"), [""; 0], "seed {seed}");
        assert_eq!(simulation.row_counts(first_job).rows_in, sent.records, "seed {seed}");
        for job in &pipeline.jobs {
            let row_counts = simulation.row_counts(&job.name);
            assert_eq!(row_counts.rows_in, row_counts.counts.total(), "job {}, seed {seed}", job.name);
        }
        faults += simulation.faults();
    }
    assert!(faults > schedules, "only {faults} faults happened in {schedules} schedules");
}

#[test]
fn one_job_equals_a_recount_under_every_schedule() {
    check(SUMS, "sums", 1, 0..2000);
}

#[test]
fn a_chain_of_four_jobs_equals_a_recount_under_every_schedule() {
    check(CHAIN, "paid", 2, 0..300);
}

#[test]
fn a_chain_over_packed_streams_equals_a_recount_under_every_schedule() {
    let packed =
        CHAIN.replace("where =", "packed = true\nwhere =").replace("dedupe =", "packed = true\ndedupe =");
    check(&packed, "paid", 2, 300..500);
}

#[test]
fn versions_rise_through_every_schedule() {
    let pipeline = pipeline(SUMS);
    for seed in 0..100 {
        let mut simulation = Simulation::new(&pipeline, services, seed).unwrap().with_faults();
        send(&mut simulation, seed, 40, false);
        simulation.finish().unwrap();
        let mut last = BTreeMap::new();
        for row in rows(&simulation, "sums") {
            let earlier = last
                .insert((row["window_start"].to_string(), row["key"].to_string()), row["version"].as_i64());
            assert!(earlier.flatten() < row["version"].as_i64(), "seed {seed}: {row}");
        }
    }
}

#[test]
fn killed_services_end_with_the_same_rows() {
    let pipeline = pipeline(CHAIN);
    for seed in 0..40 {
        let mut simulation = Simulation::new(&pipeline, services, seed).unwrap().with_faults();
        let sent = send(&mut simulation, seed, 40, true);
        for _ in 0..3 {
            simulation.run_for(tidemark_core::Span::millis(1500)).unwrap();
        }
        simulation.finish().unwrap();
        assert_eq!(finals(&simulation, "sums"), recount(&sent, 2), "seed {seed}");
    }
}
