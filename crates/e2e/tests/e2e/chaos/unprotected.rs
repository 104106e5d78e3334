//! The proof that the audit can fail: the same kill, with transactions and without.

use std::collections::BTreeSet;
use std::path::Path;
use std::time::{Duration, Instant};

use rdkafka::consumer::{BaseConsumer, Consumer};
use rdkafka::{Offset, TopicPartitionList};
use tidemark_e2e::{PATIENCE, Process, Record, Sandbox, sandbox, wait_for, wait_until};

use super::audit::Audit;
use super::prepare;
use super::traffic::Traffic;

/// Enough dead letters for one commit that the first is written well before the last.
const BURST: usize = 3000;

#[test]
fn without_transactions_the_audit_fails() {
    let sandbox = sandbox!();
    let (file, mut traffic) = (prepare(&sandbox, "", None), Traffic::new(0));
    sandbox.produce("ad-events", traffic.next(false));
    let verdict_on_dead_letters = |traffic: &Traffic| {
        let findings = Audit::new(&sandbox, &file, traffic).topics(&sandbox).to_string();
        findings.lines().filter(|line| line.starts_with("topic of dead_letters")).collect::<String>()
    };

    kill_in_mid_commit(&sandbox, &file, &mut traffic, &[]);
    assert_eq!(verdict_on_dead_letters(&traffic), "");

    // The commit may win the race with the kill, so go on until it has lost.
    let unprotected = [("TIDEMARK_UNSAFE_NO_TRANSACTIONS", "1")];
    wait_until("a kill between a write and its commit", || {
        kill_in_mid_commit(&sandbox, &file, &mut traffic, &unprotected);
        sandbox.read("dead_letters").len() > traffic.malformed.len()
    });
    let verdict = verdict_on_dead_letters(&traffic);
    assert!(verdict.contains("Doubled"), "{verdict}");
}

/// Kills a transformer at the first dead letter of a burst, and has its successor finish the burst.
fn kill_in_mid_commit(sandbox: &Sandbox, file: &Path, traffic: &mut Traffic, environment: &[(&str, &str)]) {
    let mut transformer = sandbox.service_command("transformer", file);
    transformer.args(["--instance", "only", "--listen", "127.0.0.1:0"]).envs(environment.iter().copied());
    sandbox.produce("ad-events", (0..BURST).map(|_| Record::new(traffic.spoil())));

    let tail = tail(sandbox, &sandbox.topic("dead_letters"));
    let (mut victim, start) = (Process::spawn(&mut transformer), Instant::now());
    while !matches!(tail.poll(Duration::from_millis(100)), Some(Ok(_))) {
        victim.assert_running();
        assert!(start.elapsed() < PATIENCE, "no dead letter was written");
    }
    victim.kill();

    Process::run(transformer.arg("--until-end")).assert_success();
    wait_for("every dead letter", || {
        let letters = sandbox.read_json("dead_letters");
        let distinct: BTreeSet<_> = letters.iter().map(|letter| letter["payload"].as_str()).collect();
        (distinct.len() == traffic.malformed.len()).then_some(()).ok_or(format!("{} so far", distinct.len()))
    });
}

/// Sees what is written from now on, committed or not.
fn tail(sandbox: &Sandbox, topic: &str) -> BaseConsumer {
    let kafka = sandbox.kafka.with("isolation.level", "read_uncommitted").with("group.id", topic);
    let consumer: BaseConsumer = kafka.config().create().unwrap();
    let mut ends = TopicPartitionList::new();
    for partition in 0..sandbox.kafka.partitions(topic).unwrap() {
        let (_, end) = consumer.fetch_watermarks(topic, partition, PATIENCE).unwrap();
        ends.add_partition_offset(topic, partition, Offset::Offset(end)).unwrap();
    }
    consumer.assign(&ends).unwrap();
    consumer
}
