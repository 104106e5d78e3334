//! The runtime's commit logic under seeded schedules of crashes, zombies, lost answers and rebalances.

mod bounded;
mod budget;
mod changes;
mod exactness;
mod handover;
mod losses;
mod packed;
mod sinks;
mod stalls;
mod watermarks;

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;

use serde_json::{Value, json};
use tidemark_pipeline::{Job, Pipeline};
use tidemark_runtime::Work;
use tidemark_testkit::Simulation;

const EVENTS: &str = r#"
name = "sim"
[kafka]
partitions = 2
[stream.events]
time = "time"
watermark = "5s"
fields = { id = "int", time = "timestamp", key = "string", cents = "int" }
"#;

const SUMS: &str = r#"
[aggregate.sums]
from = "events"
window = { size = "1m" }
by = ["key"]
select = { cents = "sum(cents)" }
"#;

/// 2025-01-01T00:00:00Z.
const EPOCH_SECONDS: i64 = 1_735_689_600;

fn pipeline(jobs: &str) -> Arc<Pipeline> {
    let parsed = Pipeline::parse(&format!("{EVENTS}{jobs}"), Path::new("sim.toml"), &|_| None);
    Arc::new(parsed.unwrap_or_else(|error| panic!("{error}")))
}

fn services(pipeline: &Arc<Pipeline>, job: &Arc<Job>) -> anyhow::Result<Option<Work>> {
    Ok(tidemark_aggregator::build(pipeline, job)?.or(tidemark_transformer::build(pipeline, job)?))
}

fn event(id: i64, second: i64, key: &str, cents: i64) -> String {
    json!({ "id": id, "time": EPOCH_SECONDS + second, "key": key, "cents": cents }).to_string()
}

fn rows(simulation: &Simulation, stream: &str) -> Vec<Value> {
    simulation.rows(stream).iter().map(|row| serde_json::from_str(row).unwrap()).collect()
}

/// The final rows by the minute their window starts at and their key. None may come twice.
fn finals(simulation: &Simulation, stream: &str) -> BTreeMap<(i64, String), i64> {
    let mut found = BTreeMap::new();
    for row in rows(simulation, stream).iter().filter(|row| row["is_final"] == true) {
        let minute = row["window_start"].as_str().unwrap()[14..16].parse().unwrap();
        let earlier =
            found.insert((minute, row["key"].as_str().unwrap().to_owned()), row["cents"].as_i64().unwrap());
        assert_eq!(earlier, None, "{row} is final twice");
    }
    found
}

fn sums<const N: usize>(expected: [(i64, &str, i64); N]) -> BTreeMap<(i64, String), i64> {
    expected.into_iter().map(|(minute, key, cents)| ((minute, key.to_owned()), cents)).collect()
}
