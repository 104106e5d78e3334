use tidemark_core::Span;
use tidemark_testkit::Simulation;

use crate::{SUMS, event, finals, pipeline, rows, services, sums};

const RELAYED: &str = r#"
[transform.once]
from = "events"
dedupe = { on = ["id"], within = "10m" }
[aggregate.sums]
from = "once"
window = { size = "1m" }
by = ["key"]
select = { cents = "sum(cents)" }
"#;

#[test]
fn an_empty_partition_holds_windows_open_until_it_is_idle() {
    for jobs in [SUMS, RELAYED] {
        let mut simulation = Simulation::new(&pipeline(jobs), services, 1).unwrap();
        simulation.send("events", 0, event(1, 10, "a", 7));
        simulation.send("events", 0, event(2, 70, "a", 9));
        simulation.run_for(Span::seconds(25)).unwrap();
        assert_eq!(finals(&simulation, "sums"), sums([]));
        simulation.run_for(Span::seconds(25)).unwrap();
        assert_eq!(finals(&simulation, "sums"), sums([]), "idleness counts afresh after a restart");
        simulation.run_for(Span::seconds(35)).unwrap();
        assert_eq!(finals(&simulation, "sums"), sums([(0, "a", 7)]));
    }
}

#[test]
fn a_partition_that_was_idle_when_the_job_stopped_loses_nothing() {
    for (jobs, seed) in [SUMS, RELAYED].into_iter().flat_map(|jobs| (0..50).map(move |seed| (jobs, seed))) {
        let mut simulation = Simulation::new(&pipeline(jobs), services, seed).unwrap();
        simulation.send("events", 0, event(0, 1, "a", 1));
        simulation.run().unwrap();
        (1..=10).for_each(|minute| simulation.send("events", 0, event(minute, minute * 60, "b", 1)));
        simulation.send("events", 1, event(99, 2, "a", 10));
        simulation.finish().unwrap();
        assert_eq!(finals(&simulation, "sums")[&(0, "a".to_owned())], 11, "seed {seed}");
    }
}

#[test]
fn lateness_on_one_partition_does_not_depend_on_batches_or_crashes() {
    let text = format!("{}{SUMS}", crate::EVENTS.replace("partitions = 2", "partitions = 1"));
    let pipeline = tidemark_pipeline::Pipeline::parse(&text, "sim.toml".as_ref(), &|_| None).unwrap().into();
    for seed in 0..200 {
        let mut simulation = Simulation::new(&pipeline, services, seed).unwrap().with_faults();
        for (id, second, cents) in
            [(1, 10, 1), (2, 61, 2), (3, 59, 4), (4, 65, 8), (5, 58, 16), (6, 150, 32), (7, 119, 64)]
        {
            simulation.send("events", 0, event(id, second, "a", cents));
        }
        simulation.finish().unwrap();
        assert_eq!(
            finals(&simulation, "sums"),
            sums([(0, "a", 5), (1, "a", 10), (2, "a", 32)]),
            "seed {seed}"
        );
        let late: Vec<_> =
            rows(&simulation, "late_events").iter().map(|late| late["row"]["id"].clone()).collect();
        assert_eq!(late, [5, 7], "seed {seed}");
    }
}

#[test]
fn working_off_the_input_closes_no_window_that_the_watermark_has_not_reached() {
    for seed in 0..50 {
        let mut simulation = Simulation::new(&pipeline(RELAYED), services, seed).unwrap().with_faults();
        for (partition, id, second) in [(0, 1, 10), (1, 2, 70), (1, 3, 124)] {
            simulation.send("events", partition, event(id, second, "a", id));
        }
        simulation.run().unwrap();
        assert_eq!(finals(&simulation, "sums"), sums([(0, "a", 1)]), "seed {seed}");
    }
}
