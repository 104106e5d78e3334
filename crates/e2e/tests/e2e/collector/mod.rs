//! Files, sockets and HTTP posts into a topic.

mod browsers;
mod bucket;
mod files;
mod network;

use std::path::PathBuf;

use serde_json::Value;
use tidemark_e2e::Sandbox;

fn pipeline(sandbox: &Sandbox, collect: &str) -> PathBuf {
    sandbox.pipeline(&format!(
        "kafka.partitions = 1\n[stream.events]\nfields = {{ n = 'int', note = 'string?' }}\n[collect.c]\nto = 'events'\n{collect}"
    ))
}

fn numbers(sandbox: &Sandbox) -> Vec<i64> {
    let records = sandbox.read("events");
    let objects =
        records.iter().filter_map(|record| serde_json::from_slice::<Value>(record.payload.as_ref()?).ok());
    objects.map(|object| object["n"].as_i64().unwrap()).collect()
}

fn reasons(sandbox: &Sandbox) -> String {
    sandbox
        .read_json("dead_letters")
        .iter()
        .map(|letter| format!("{} {}\n", letter["line"], letter["reason"]))
        .collect()
}
