//! A copy that freezes while it takes its partitions, and wakes after others have gone on with them.

use std::cell::Cell;
use std::ops::Range;
use std::rc::Rc;

use tidemark_core::Span;
use tidemark_testkit::Simulation;

use crate::{SUMS, event, finals, pipeline, services, sums};

fn work_off(simulation: &mut Simulation, ids: Range<i64>) {
    for id in ids {
        simulation.send("events", id as usize % 2, event(id, 0, ["a", "b", "c"][id as usize % 3], id));
    }
    simulation.run().unwrap();
}

/// Freezes a restart before each of its looks at Kafka in turn. None may end in a report of lost data.
fn check(after_takeover: fn(&mut Simulation)) {
    let pipeline = pipeline(SUMS);
    // Each memory budget, with and without handovers.
    for seed in [0, 1, 2, 3, 7, 11] {
        for looks in 0..24 {
            let mut simulation = Simulation::new(&pipeline, services, seed).unwrap();
            work_off(&mut simulation, 0..30);
            let has_stalled = Rc::new(Cell::new(false));
            let stalled = Rc::clone(&has_stalled);
            simulation.stall_after(looks, move |others| {
                work_off(others, 30..60);
                after_takeover(others);
                stalled.set(true);
            });
            let ran = simulation.run_for(Span::seconds(30)).and_then(|()| simulation.finish());
            ran.unwrap_or_else(|error| panic!("frozen after {looks} looks: {error:#}"));
            assert!(has_stalled.get(), "seed {seed} has no more than {looks} looks");
            let sum = |first: i64| (first..60).step_by(3).sum();
            let expected = sums([(0, "a", sum(0)), (0, "b", sum(1)), (0, "c", sum(2))]);
            assert_eq!(finals(&simulation, "sums"), expected, "seed {seed}, frozen after {looks} looks");
        }
    }
}

#[test]
fn a_copy_that_wakes_behind_its_successor_reports_no_loss() {
    check(|_| {});
}

#[test]
fn a_copy_whose_state_was_compacted_while_it_slept_reports_no_loss() {
    check(|simulation| simulation.compact_state("sums"));
}
