//! Whatever the batches, partitions, commits and crashes, a job gives what the naive version gives.

use std::collections::BTreeMap;

use serde_json::Value;
use tidemark_core::RowId;
use tidemark_testkit::Simulation;

use crate::fixture::pipeline;
use crate::naive::{self, DELAY, Event, SELECT, Window};

const SEEDS: u64 = 6;
const WINDOWS: [Window; 5] = [
    Window::None,
    Window::Fixed { size: 20, slide: 20, offset: 7 },
    Window::Fixed { size: 30, slide: 10, offset: 0 },
    Window::Fixed { size: 25, slide: 10, offset: 3 },
    Window::Session { gap: 6 },
];
/// Rows enter the result and leave it again.
const HAVING: &str = "having = 'c % 3 <> 2'";
/// A few rows fill a merge step's commit, so most rounds of updates and most saves take several.
const SMALL_BUDGET: usize = 4096;

struct Trial {
    window: Window,
    mode: &'static str,
    has_having: bool,
    budget: Option<usize>,
    seed: u64,
}

fn trials(modes: &[&'static str]) -> Vec<Trial> {
    let seeds = std::env::var("TIDEMARK_TEST_SEEDS").map_or(SEEDS, |seeds| seeds.parse().unwrap());
    let mut trials = Vec::new();
    for (window, &mode) in WINDOWS.into_iter().flat_map(|window| modes.iter().map(move |mode| (window, mode)))
    {
        for _ in (0..seeds).filter(|_| !matches!((window, mode), (Window::None, "append"))) {
            let seed = trials.len() as u64;
            trials.push(Trial { window, mode, has_having: seed % 3 == 2, budget: None, seed });
        }
    }
    trials
}

impl Trial {
    fn label(&self) -> String {
        format!("seed {}, {:?}, {}", self.seed, self.window, self.mode)
    }

    fn simulation(&self, partitions: usize) -> Simulation {
        let (window, having) = (self.window.setting(), if self.has_having { HAVING } else { "" });
        let settings = format!(
            "by = ['k']\nmode = '{}'\n{window}\n{having}\n{SELECT}\n[kafka]\npartitions = {partitions}",
            self.mode
        );
        let mut simulation =
            Simulation::new(&pipeline(&settings), tidemark_aggregator::build, self.seed).unwrap();
        if let Some(budget) = self.budget {
            simulation = simulation.with_merge_budget(budget);
        }
        if self.seed.is_multiple_of(2) { simulation.with_faults() } else { simulation }
    }

    /// Compares what a reader has with the naive result of the events so far. Gives how many were late.
    #[track_caller]
    fn check(&self, simulation: &Simulation, events: &[Event], has_ended: bool) -> u64 {
        let (mut expected, late) = naive::aggregate(events, self.window, self.mode != "complete");
        expected.retain(|row| !self.has_having || row["c"].as_u64().unwrap() % 3 != 2);
        let expected: BTreeMap<_, _> = expected.into_iter().map(|row| (name(&row), row)).collect();
        let mut found = self.newest_rows(simulation);
        for (name, row) in &expected {
            let (found, is_final) =
                found.remove(name).unwrap_or_else(|| panic!("{}: no {row}", self.label()));
            assert_eq!(&found, row, "{}", self.label());
            assert!(is_final || !has_ended, "{}: {row} is not final", self.label());
        }
        assert!(found.is_empty(), "{}: {found:?} should not be there", self.label());

        let (counts, reports) = (simulation.row_counts("a").counts, simulation.rows("late_events"));
        let expected = (events.len() as u64 - late, late, late);
        assert_eq!((counts.used, counts.late, reports.len() as u64), expected, "{}", self.label());
        late
    }

    /// Each row that is not deleted, and whether it is final. Versions must rise, and a final row be the last.
    fn newest_rows(&self, simulation: &Simulation) -> BTreeMap<String, (Value, bool)> {
        let mut newest = BTreeMap::new();
        for text in simulation.rows("a") {
            let mut row: Value = serde_json::from_str(&text).unwrap();
            let [is_final, is_deleted, version] = ["is_final", "is_deleted", "version"]
                .map(|name| row.as_object_mut().unwrap().remove(name).unwrap());
            let (is_final, is_deleted, version) = (is_final == true, is_deleted == true, version.as_i64());
            let before = newest.insert(name(&row), (row, is_final, is_deleted, version));
            let is_in_order = before.map_or(!is_deleted, |(_, was_final, was_deleted, earlier)| {
                !was_final && earlier < version && !(was_deleted && is_deleted)
            });
            assert!(is_in_order && (is_final || self.mode != "append"), "{}: {text}", self.label());
        }
        let live = newest.into_iter().filter(|(_, (_, _, is_deleted, _))| !is_deleted);
        live.map(|(name, (row, is_final, ..))| (name, (row, is_final))).collect()
    }
}

fn name(row: &Value) -> String {
    format!("{} {} {}", row["window_start"], row["window_end"], row["k"])
}

/// Sends the events in three runs, each of which restores the state. Gives how many were late.
fn run(trial: &Trial, partitions: usize, disorder: i64) -> u64 {
    let mut events = naive::events(trial.seed, partitions, disorder);
    events
        .iter_mut()
        .for_each(|event| event.arrival.0 = RowId::of_source("events", event.partition as u32).0);
    let (mut simulation, mut sent) = (trial.simulation(partitions), 0);
    for part in events.chunks(events.len() / 3) {
        part.iter().for_each(|event| simulation.send("events", event.partition, event.json()));
        sent += part.len();
        simulation.run().unwrap();
        if trial.mode != "append" {
            trial.check(&simulation, &events[..sent], false);
        }
    }
    simulation.finish().unwrap();
    let largest = simulation.largest_merge_commit();
    assert!(trial.budget.is_none_or(|budget| largest <= 4 * budget), "{}: {largest} bytes", trial.label());
    trial.check(&simulation, &events, true)
}

#[test]
fn disorder_within_the_watermark_changes_nothing_on_any_partitions() {
    for trial in trials(&["update", "append", "complete"]) {
        assert_eq!(run(&trial, 1 + trial.seed as usize % 5, DELAY), 0);
    }
}

#[test]
fn lateness_on_one_partition_is_decided_row_by_row() {
    let late: u64 = trials(&["update", "append"]).iter().map(|trial| run(trial, 1, 5 * DELAY)).sum();
    assert!(late > 500, "only {late} rows were late");
}

#[test]
fn small_commits_and_crashes_between_them_change_nothing() {
    for trial in trials(&["update", "append", "complete"]).into_iter().filter(|trial| trial.seed % 2 == 0) {
        let (partitions, trial) =
            (1 + trial.seed as usize % 4, Trial { budget: Some(SMALL_BUDGET), ..trial });
        assert_eq!(run(&trial, partitions, DELAY), 0);
    }
}
