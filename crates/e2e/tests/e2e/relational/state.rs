//! State on real Kafka: what a rebalance moves, and what compaction leaves.

use std::path::Path;

use rdkafka::admin::{AdminOptions, AlterConfig, ResourceSpecifier};
use tidemark_e2e::{Kafka, PATIENCE, Sandbox, Service, sandbox, wait_for, wait_for_eq};

use super::{COPY, EVENTS, event, ids};

fn deduplicating(within: &str) -> String {
    format!("{EVENTS}{COPY}dedupe = {{ on = ['id'], within = '{within}' }}")
}

fn start_copy(sandbox: &Sandbox, file: &Path, name: &str) -> Service {
    let mut command = sandbox.service_command("transformer", file);
    Service::spawn(
        command.args(["--instance", name]).env("TIDEMARK_LOG", "info,tidemark_runtime::step=debug"),
    )
}

fn partitions_restored(copy: &Service) -> usize {
    copy.log().lines().filter(|line| line.contains("restored")).count()
}

fn keys(copy: &mut Service) -> f64 {
    copy.metric("tidemark_state_rows", &[])
}

#[test]
fn a_rebalance_moves_only_the_state_that_changes_hands() {
    let sandbox = sandbox!();
    let file = sandbox.pipeline_with(&deduplicating("1h"), "kafka.partitions = 6");
    sandbox.create_topic("events", 2);
    let send = |end: i64| sandbox.produce("events", (0..end).map(|id| event(id, 0).partition(id as i32 % 2)));
    send(600);
    let mut first = start_copy(&sandbox, &file, "first");
    wait_for_eq("every key", 600.0, || keys(&mut first));
    assert_eq!(partitions_restored(&first), 6);

    let mut second = start_copy(&sandbox, &file, "second");
    wait_for_eq("half the partitions", 3, || partitions_restored(&second));
    send(900);
    wait_for_eq("each id once", Vec::from_iter(0..900), || ids(&sandbox, "out"));
    wait_for_eq("each key in one copy", 900.0, || keys(&mut first) + keys(&mut second));
    assert_eq!([&first, &second].map(partitions_restored), [6, 3]);

    second.terminate().assert_success();
    send(1200);
    wait_for_eq("each id once", Vec::from_iter(0..1200), || ids(&sandbox, "out"));
    wait_for_eq("every key", 1200.0, || keys(&mut first));
    assert_eq!(partitions_restored(&first), 9);
}

/// Keeps the topic's own `cleanup.policy`, and has it act within seconds rather than minutes.
fn hurry_compaction(kafka: &Kafka, topic: &str) {
    let (admin, options) = (kafka.admin(), AdminOptions::new().request_timeout(Some(PATIENCE)));
    let resource = ResourceSpecifier::Topic(topic);
    let settings = Kafka::block_on(admin.describe_configs([&resource], &options)).unwrap().remove(0).unwrap();
    let policy = settings.get("cleanup.policy").and_then(|entry| entry.value.clone()).unwrap();
    let hurried = AlterConfig::new(resource)
        .set("cleanup.policy", &policy)
        .set("segment.ms", "100")
        .set("min.cleanable.dirty.ratio", "0.01");
    Kafka::block_on(admin.alter_configs([&hurried], &options)).unwrap().remove(0).unwrap();
}

#[test]
fn compaction_leaves_only_the_live_state_and_a_job_goes_on_from_it() {
    const A_SPAN: i64 = 2000;
    let sandbox = sandbox!();
    let file = sandbox.pipeline_with(&deduplicating("100s"), "kafka.partitions = 1");
    sandbox.create_topic("events", 1);
    let mut running = sandbox.up(&file);
    running.wait_ready();
    hurry_compaction(&sandbox.kafka, &sandbox.topic("out.state"));

    let record = |id: i64| event(id, id * 100 / A_SPAN);
    for span in 1..=10 {
        sandbox.produce("events", ((span - 1) * A_SPAN..span * A_SPAN).map(record));
        wait_for_eq("the span", (span * A_SPAN) as f64, || running.metric("tidemark_rows_out_total", &[]));
    }
    // Duplicates keep the job committing, which closes the topic's newest segment.
    wait_for("compaction", || {
        sandbox.produce("events", [record(10 * A_SPAN - 1)]);
        let bytes: usize =
            sandbox.read("out.state").iter().filter_map(|record| record.payload.as_ref()).map(Vec::len).sum();
        // Ten spans of keys were written, at 16 bytes each.
        if bytes < 2 * 16 * A_SPAN as usize { Ok(()) } else { Err(format!("{bytes} bytes")) }
    });
    running.terminate().assert_success();

    sandbox.produce("events", (9 * A_SPAN..11 * A_SPAN).map(record));
    sandbox.up_until_end(&file);
    assert!(ids(&sandbox, "out") == Vec::from_iter(0..11 * A_SPAN));
}
