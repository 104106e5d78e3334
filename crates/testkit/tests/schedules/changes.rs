use tidemark_testkit::Simulation;

use crate::{SUMS, event, finals, pipeline, services, sums};

/// A job that has counted 7 cents in a window that is still open, and then finds its file edited.
fn edited(from: &str, to: &str) -> Simulation {
    let mut before = Simulation::new(&pipeline(SUMS), services, 1).unwrap();
    before.send("events", 0, event(1, 10, "a", 7));
    before.run().unwrap();
    assert!(SUMS.contains(from));
    let mut after = Simulation::new(&pipeline(&SUMS.replace(from, to)), services, 2).unwrap();
    after.load(&before.save()).unwrap();
    after.send("events", 1, event(2, 20, "a", 30));
    after
}

#[test]
fn a_harmless_edit_keeps_the_state() {
    let mut simulation = edited("by =", "trigger = \"1s\"\nby =");
    simulation.finish().unwrap();
    assert_eq!(finals(&simulation, "sums"), sums([(0, "a", 37)]));
}

#[test]
fn an_edit_that_changes_the_meaning_is_refused_before_anything_is_written() {
    let mut simulation = edited("\"1m\"", "\"2m\"");
    let written = simulation.rows("sums");
    let error = format!("{:#}", simulation.finish().unwrap_err());
    assert!(error.contains("window") && error.contains("tidemark reset sim.toml sums"), "{error}");
    assert_eq!(simulation.rows("sums"), written);

    let mut restored = Simulation::new(&pipeline(SUMS), services, 3).unwrap();
    restored.load(&simulation.save()).unwrap();
    restored.finish().unwrap();
    assert_eq!(finals(&restored, "sums"), sums([(0, "a", 37)]));
}

#[test]
fn a_job_may_move_to_another_topic_unless_a_job_reads_it() {
    let mut alone = edited("by =", "topic = \"moved\"\nby =");
    alone.finish().unwrap();
    assert_eq!(finals(&alone, "sums"), sums([(0, "a", 37)]));

    let chain = |topic: &str| {
        let copy = format!("[transform.copy]\nfrom = 'events'\ntopic = '{topic}'\n");
        Simulation::new(&pipeline(&format!("{copy}[transform.after]\nfrom = 'copy'")), services, 1).unwrap()
    };
    let (mut before, mut after) = (chain("old"), chain("new"));
    before.send("events", 0, event(1, 10, "a", 7));
    before.run().unwrap();
    after.load(&before.save()).unwrap();
    let error = format!("{:#}", after.finish().unwrap_err());
    assert!(error.contains("`old` and is now `new`") && error.contains("reset sim.toml copy"), "{error}");
}

#[test]
fn nothing_is_counted_twice_when_kafka_forgets_the_offsets() {
    let mut simulation = edited("by =", "by =");
    simulation.expire_groups();
    simulation.finish().unwrap();
    assert_eq!(finals(&simulation, "sums"), sums([(0, "a", 37)]));
}
