//! Inputs that are made again or cut short, while copies crash and trade partitions.

use std::collections::BTreeMap;
use std::ops::Range;
use std::path::Path;
use std::sync::{Arc, Mutex};

use tidemark_core::{Row, Span, Value};
use tidemark_pipeline::Pipeline;
use tidemark_runtime::{Delivery, Sink, SinkError, Work};
use tidemark_testkit::Simulation;

use crate::{EVENTS, SUMS, event, finals, services, sums};

/// By the name of a batch or the identity of a row, the events that were last written under it.
type Written = Arc<Mutex<BTreeMap<String, Vec<i64>>>>;

struct Replacing(bool, Written);

impl Sink for Replacing {
    fn write(&mut self, delivery: &Delivery<'_>) -> Result<Vec<(usize, String)>, SinkError> {
        let mut parts = BTreeMap::<String, Vec<i64>>::new();
        for (row, identity) in delivery.rows.ids.iter().enumerate() {
            let Value::Int(id) = delivery.rows.row(row).get(0) else { panic!() };
            parts.entry(delivery.id.map_or(identity.to_string(), ToString::to_string)).or_default().push(id);
        }
        self.1.lock().unwrap().extend(parts);
        Ok(Vec::new())
    }

    fn needs_stable_batches(&self) -> bool {
        self.0
    }
}

fn start(on_data_loss: &str, written: &Written, seed: u64) -> Simulation {
    let text = format!(
        "{EVENTS}on_data_loss = '{on_data_loss}'\n{SUMS}[export.out]\nfrom = 'events'\nto = 'custom'"
    );
    let pipeline = Arc::new(Pipeline::parse(&text, Path::new("sim.toml"), &|_| None).unwrap());
    let sink = || Work::Sink(Box::new(Replacing(seed.is_multiple_of(2), Arc::clone(written))));
    let build = |pipeline: &_, job: &_| Ok(services(pipeline, job)?.or_else(|| Some(sink())));
    Simulation::new(&pipeline, build, seed).unwrap().with_faults()
}

fn send(simulation: &mut Simulation, ids: Range<i64>, partitions: usize) {
    ids.for_each(|id| simulation.send("events", id as usize % partitions, event(id, 0, "a", id)));
}

#[track_caller]
fn assert_each_once(mut simulation: Simulation, written: &Written, count: i64, seed: u64) {
    simulation.finish().unwrap();
    assert_eq!(finals(&simulation, "sums"), sums([(0, "a", (0..count).sum())]), "seed {seed}");
    let mut ids: Vec<i64> = written.lock().unwrap().values().flatten().copied().collect();
    ids.sort_unstable();
    assert_eq!(ids, (0..count).collect::<Vec<_>>(), "seed {seed}");
}

/// Reads 20 events. Then, while the copies run, `harm` is done and 40 more come on the partitions that it gives.
fn check(harm: fn(&mut Simulation, u64) -> usize, cause: &str) {
    for seed in 0..80 {
        let written = Written::default();
        let mut strict = start("stop", &written, seed);
        send(&mut strict, 0..20, 2);
        strict.run().unwrap();
        strict.later(Span::millis(seed as i64 * 20), move |simulation| {
            let partitions = harm(simulation, seed);
            send(simulation, 20..60, partitions);
        });
        for _ in 0..2 {
            let error = format!("{:#}", strict.run_for(Span::minutes(1)).unwrap_err());
            assert!(error.contains(cause), "seed {seed}: {error}");
        }
        let mut lenient = start("continue", &written, seed);
        lenient.load(&strict.save()).unwrap();
        lenient.run().unwrap();
        // A second loss must not bring back the identities of either stretch before it.
        let partitions = harm(&mut lenient, seed + 1);
        send(&mut lenient, 60..100, partitions);
        assert_each_once(lenient, &written, 100, seed);
    }
}

#[test]
fn a_topic_that_is_made_again_stops_its_jobs_and_then_adds_to_their_rows() {
    let remake = |simulation: &mut Simulation, seed| {
        let partitions = 1 + seed as usize % 3;
        simulation.remake("events", partitions);
        partitions
    };
    check(remake, "was deleted and made again");
}

#[test]
fn a_partition_that_is_cut_short_stops_its_jobs_and_then_adds_to_their_rows() {
    let cut = |simulation: &mut Simulation, seed| {
        simulation.elect("events", 0, seed as usize % 10);
        2
    };
    check(cut, "was cut short at offset");
}

#[test]
fn clean_elections_change_nothing() {
    for seed in 0..80 {
        let written = Written::default();
        let mut simulation = start("stop", &written, seed);
        for round in 0..10 {
            simulation.later(Span::millis(300 * round), move |simulation| {
                simulation.elect("events", round as usize % 2, usize::MAX);
                send(simulation, 5 * round..5 * (round + 1), 2);
            });
        }
        simulation.run_for(Span::seconds(4)).unwrap();
        assert_each_once(simulation, &written, 50, seed);
    }
}
