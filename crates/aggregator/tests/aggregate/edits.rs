//! After an edit that needs no reset, readers end up with what a first run of the new file gives, with no new event.

use std::collections::BTreeMap;

use serde_json::Value;
use tidemark_core::Span;
use tidemark_testkit::Simulation;

use crate::fixture::pipeline;
use crate::naive::{self, DELAY};

const BUDGET: usize = 2048;

const WINDOWS: [&str; 4] =
    ["", "window = '5m'", "window = { size = '2m', slide = '20s' }", "window = { gap = '200s' }"];

const PLAIN: &str = "select = { c = 'count(*)', m = 'sum(d)' }";

/// All have the same calls. The last fails on some groups.
const ANY_MODE: [&str; 7] = [
    PLAIN,
    "select = { c = 'count(*)', m = 'sum(d)' }\nhaving = 'c % 2 = 0'",
    "select = { c = 'count(*)', m = 'sum(d)' }\nhaving = 'c % 2 = 1'",
    "select = { c = 'count(*)', m = 'sum(d) * 2' }\nhaving = 'c % 2 = 1'",
    "select = { renamed = 'count(*)', m = 'sum(d)' }",
    "select = { m = 'sum(d)', c = 'count(*)', more = 'c + 1' }",
    "select = { c = 'count(*)', m = 'sum(d)', f = \"CAST(CASE WHEN c % 2 = 0 THEN 'x' ELSE '1' END AS int)\" }\nhaving = 'c > 0'",
];

const COMPLETE: [&str; 3] = [
    "select = { c = 'count(*)', m = 'sum(d)' }\norder_by = 'm DESC'\nlimit = 2",
    "select = { c = 'count(*)', m = 'sum(d)' }\norder_by = 'm'\nlimit = 2",
    "select = { c = 'count(*)', m = 'sum(d)' }\norder_by = 'm'\nlimit = 4",
];

fn simulation(job: &str, rows: &str, seed: u64) -> Simulation {
    let settings = format!("by = ['k']\n{job}\n{rows}\n[kafka]\npartitions = 2");
    Simulation::new(&pipeline(&settings), tidemark_aggregator::build, seed).unwrap()
}

fn first_run(job: &str, rows: &str) -> Simulation {
    let mut simulation = simulation(job, rows, 0);
    naive::events(1, 1, DELAY).iter().for_each(|event| simulation.send("events", 0, event.json()));
    simulation.run().unwrap();
    simulation
}

fn restart(before: &Simulation, job: &str, rows: &str, seed: u64) -> Simulation {
    let mut after = simulation(job, rows, seed).with_merge_budget(BUDGET).with_faults();
    after.load(&before.save()).unwrap();
    after
}

/// The newest row of each open group that is not deleted. Versions must rise, and a final row be the last.
fn open_rows(simulation: &Simulation) -> BTreeMap<String, Value> {
    let mut newest: BTreeMap<String, Value> = BTreeMap::new();
    for row in simulation.rows("a").iter().map(|row| row.parse::<Value>().unwrap()) {
        let name = format!("{} {} {}", row["window_start"], row["window_end"], row["k"]);
        let follows =
            |last: &Value| last["is_final"] == false && last["version"].as_i64() < row["version"].as_i64();
        assert!(newest.get(&name).is_none_or(follows), "{row}");
        newest.insert(name, row);
    }
    newest.retain(|_, row| row["is_final"] == false && row["is_deleted"] == false);
    newest.values_mut().for_each(|row| row["version"] = Value::Null);
    newest
}

fn jobs() -> impl Iterator<Item = (String, Vec<&'static str>)> {
    let update = WINDOWS.map(|window| (window.to_owned(), ANY_MODE.to_vec()));
    let complete = ["", "window = '5m'"]
        .map(|window| (format!("{window}\nmode = 'complete'"), [ANY_MODE.as_slice(), &COMPLETE].concat()));
    update.into_iter().chain(complete)
}

#[test]
fn each_edit_gives_the_open_rows_of_a_first_run_and_no_edit_gives_nothing() {
    for (job, files) in jobs() {
        let firsts = Vec::from_iter(files.iter().map(|rows| first_run(&job, rows)));
        for (old, new) in (0..files.len()).flat_map(|old| (0..files.len()).map(move |new| (old, new))) {
            let label = format!("{job}: from {} to {}", files[old], files[new]);
            let mut edited = restart(&firsts[old], &job, files[new], (old * 10 + new) as u64);
            edited.run().unwrap();
            assert_eq!(open_rows(&edited), open_rows(&firsts[new]), "{label}");
            assert!(edited.largest_merge_commit() <= 4 * BUDGET, "{label}");

            let sent = if old == new { &firsts[old] } else { &edited }.rows("a").len();
            edited.run().unwrap();
            assert_eq!(edited.rows("a").len(), sent, "{label}");
        }
        assert!(open_rows(&firsts[0]).len() >= 5 && open_rows(&firsts[0]) != open_rows(&firsts[1]), "{job}");
    }
}

#[test]
fn an_edit_may_come_while_the_rows_of_the_last_one_are_being_sent() {
    let mut cut_short = 0;
    for (job, files) in jobs() {
        let firsts = Vec::from_iter(files.iter().map(|rows| first_run(&job, rows)));
        for seed in 0..20 {
            let [old, between, new] = [0, 1 + seed % 3, 2 + seed % 5].map(|step| (seed + step) % files.len());
            let mut killed = restart(&firsts[old], &job, files[between], seed as u64).with_merge_budget(300);
            killed.run_for(Span::millis(100 + 20 * seed as i64)).unwrap();
            let has_begun = killed.rows("a").len() > firsts[old].rows("a").len();
            cut_short += usize::from(has_begun && open_rows(&killed) != open_rows(&firsts[between]));

            let mut edited = restart(&killed, &job, files[new], seed as u64);
            edited.run().unwrap();
            assert_eq!(open_rows(&edited), open_rows(&firsts[new]), "{job}, seed {seed}");
        }
    }
    assert!(cut_short > 10, "only {cut_short} rounds were cut short");
}
