//! A broker that takes only so many bytes a second.

use tidemark_e2e::{PrivateKafka, Sandbox, Service, wait_for, wait_until};

use super::{COLLECT, COPY, NO_CLICKHOUSE, STREAM, event, lines, numbers};

#[test]
fn commits_shrink_to_what_a_quota_lets_through() {
    const EVENTS: i64 = 20_000;
    let kafka = PrivateKafka::start(&[]);
    let sandbox = Sandbox::on(kafka.brokers(), NO_CLICKHOUSE);
    // With this trigger the first commit is a full one, however slowly the machine reads.
    let file = sandbox.pipeline(&format!("{STREAM}{COPY}trigger = '1h'"));
    sandbox.create_topic("events", 1);
    let note = "x".repeat(1000);
    sandbox.produce("events", (0..EVENTS).map(|n| event(n, 0, &note)));
    kafka.set_produce_quota(Some(256_000));

    let mut service = Service::spawn(sandbox.tidemark("up", &file).arg("--until-end"));
    wait_for("the cause at /readyz", || match service.get("/readyz") {
        (503, body) if body.contains("throttl") => Ok(()),
        other => Err(format!("{other:?}")),
    });
    wait_until("rows under the quota", || service.metric("tidemark_rows_out_total", &[]) > 0.0);
    kafka.set_produce_quota(None);
    service.finish().assert_success().assert_logged("throttling").assert_logged("commits are cut to");
    assert_eq!(numbers(&sandbox.read_json("copy")), (0..EVENTS).collect::<Vec<_>>());
}

#[test]
fn the_collector_s_commits_shrink_too() {
    const EVENTS: i64 = 8000;
    let kafka = PrivateKafka::start(&[]);
    let sandbox = Sandbox::on(kafka.brokers(), NO_CLICKHOUSE);
    let file = sandbox.pipeline(&format!("{STREAM}{COLLECT}"));
    let note = "x".repeat(1000);
    sandbox.write("in/events.jsonl", lines((0..EVENTS).map(|n| event(n, 0, &note))));
    kafka.set_produce_quota(Some(80_000));

    let mut service = Service::spawn(sandbox.tidemark("up", &file).arg("--until-end"));
    wait_until("rows under the quota", || service.metric("tidemark_rows_out_total", &[]) > 0.0);
    kafka.set_produce_quota(None);
    service.finish().assert_success().assert_logged("throttling");
    assert_eq!(numbers(&sandbox.read_json("events")), (0..EVENTS).collect::<Vec<_>>());
}
