use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, Mutex};

use tidemark_core::{Row, RowId, Value};
use tidemark_runtime::{Delivery, Sink, SinkError, Work};
use tidemark_testkit::Simulation;

use crate::{event, pipeline, rows, services};

const EXPORT: &str = "[export.out]\nfrom = \"events\"\nto = \"custom\"\n";

/// Refuses this event as one that it can never hold.
const UNLUCKY: i64 = 13;

/// By batch or by row, the ids of the events that were written under that name.
type Written = Arc<Mutex<BTreeMap<String, Vec<i64>>>>;

/// Every third write fails, half of those after the rows are stored.
struct Flaky {
    is_stable: bool,
    writes: u64,
    written: Written,
}

impl Sink for Flaky {
    fn write(&mut self, delivery: &Delivery<'_>) -> Result<Vec<(usize, String)>, SinkError> {
        self.writes += 1;
        if self.writes.is_multiple_of(6) {
            return Err(SinkError::Transient("down".into()));
        }
        let id = |row: usize| if let Value::Int(id) = delivery.rows.row(row).get(0) { id } else { panic!() };
        let (refused, kept): (Vec<usize>, Vec<usize>) =
            (0..delivery.rows.len()).partition(|row| id(*row) == UNLUCKY);
        let mut parts = BTreeMap::<String, Vec<i64>>::new();
        for row in kept {
            let name =
                delivery.id.map_or_else(|| RowId::to_string(&delivery.rows.ids[row]), ToString::to_string);
            // A row that a job wrote twice can be in one delivery twice.
            let ids = parts.entry(name).or_default();
            if self.is_stable || !ids.contains(&id(row)) {
                ids.push(id(row));
            }
        }
        for (name, ids) in parts {
            let earlier = self.written.lock().unwrap().insert(name.clone(), ids.clone());
            assert!(earlier.is_none_or(|earlier| earlier == ids), "{name} came again with other rows");
        }
        match self.writes % 3 {
            0 => Err(SinkError::Transient("the answer was lost".into())),
            _ => Ok(refused.into_iter().map(|row| (row, "unlucky".to_owned())).collect()),
        }
    }

    fn needs_stable_batches(&self) -> bool {
        self.is_stable
    }
}

fn check(is_stable: bool) {
    let pipeline = pipeline(EXPORT);
    for seed in 0..500 {
        let written = Written::default();
        let sink = || Work::Sink(Box::new(Flaky { is_stable, writes: seed, written: Arc::clone(&written) }));
        let mut simulation = Simulation::new(&pipeline, |_, _| Ok(Some(sink())), seed).unwrap().with_faults();
        (0..40).for_each(|id| simulation.send("events", id as usize % 2, event(id, id, "a", 1)));
        simulation.send("events", 0, "{");
        simulation.run().unwrap();

        let mut ids: Vec<i64> = written.lock().unwrap().values().flatten().copied().collect();
        ids.sort_unstable();
        assert_eq!(ids, (0..40).filter(|id| *id != UNLUCKY).collect::<Vec<_>>(), "seed {seed}");
        let letters = rows(&simulation, "dead_letters");
        let offsets: BTreeSet<_> = letters.iter().map(|letter| letter["offset"].as_i64().unwrap()).collect();
        assert_eq!((letters.len(), offsets), (2, BTreeSet::from([UNLUCKY / 2, 20])), "seed {seed}");
        let row_counts = simulation.row_counts("export.out");
        assert_eq!(
            (row_counts.rows_in, row_counts.counts.used, row_counts.counts.rejected),
            (41, 39, 2),
            "seed {seed}"
        );
    }
}

#[test]
fn a_sink_of_a_packed_stream_gets_each_row_once() {
    let copy = "[transform.copy]\nfrom = 'events'\npacked = true\n";
    let pipeline = pipeline(&format!("{copy}{}", EXPORT.replace("events", "copy")));
    for seed in 0..200 {
        let (written, is_stable) = (Written::default(), seed % 2 == 0);
        let sink = || Work::Sink(Box::new(Flaky { is_stable, writes: seed, written: Arc::clone(&written) }));
        let build = |pipeline: &_, job: &_| Ok(services(pipeline, job)?.or_else(|| Some(sink())));
        let mut simulation = Simulation::new(&pipeline, build, seed).unwrap().with_faults();
        (0..40).for_each(|id| simulation.send("events", id as usize % 2, event(id, id, "a", 1)));
        simulation.run().unwrap();

        let mut ids: Vec<i64> = written.lock().unwrap().values().flatten().copied().collect();
        ids.sort_unstable();
        assert_eq!(ids, (0..40).filter(|id| *id != UNLUCKY).collect::<Vec<_>>(), "seed {seed}");
        assert_eq!(rows(&simulation, "dead_letters").len(), 1, "seed {seed}");
    }
}

#[test]
fn rows_that_are_written_at_once_are_never_missing_and_repeat_under_one_identity() {
    let pipeline = pipeline(
        "[transform.copy]\nfrom = 'events'\ndelivery = 'at_least_once'\n[store.copy]\nfrom = 'copy'",
    );
    let mut repeats = 0;
    for seed in 0..200 {
        let written = Written::default();
        let sink =
            || Work::Sink(Box::new(Flaky { is_stable: false, writes: seed, written: Arc::clone(&written) }));
        let build = |pipeline: &_, job: &_| Ok(services(pipeline, job)?.or_else(|| Some(sink())));
        let mut simulation = Simulation::new(&pipeline, build, seed).unwrap().with_faults();
        (20..60).for_each(|id| simulation.send("events", id as usize % 2, event(id, id, "a", 1)));
        simulation.run().unwrap();

        let mut ids: Vec<i64> = written.lock().unwrap().values().flatten().copied().collect();
        ids.sort_unstable();
        assert_eq!(ids, Vec::from_iter(20..60), "seed {seed}");
        assert_eq!(simulation.row_counts("copy").rows_in, 40, "seed {seed}");
        repeats += rows(&simulation, "copy").len() - 40;
    }
    assert!(repeats > 0, "no schedule made a row repeat");
}

#[test]
fn a_sink_that_replaces_rows_gets_each_under_one_identity() {
    check(false);
}

#[test]
fn a_sink_with_stable_batches_gets_each_row_in_exactly_one() {
    check(true);
}
