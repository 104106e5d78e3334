//! A transaction cannot reach its group's coordinator for a moment.

use tidemark_e2e::{PrivateKafka, Proxy, Sandbox, Service, Weather, has_program, wait_for_eq, wait_until};

use super::{COPY, NO_CLICKHOUSE, STREAM, event, numbers, simultaneous};

/// librdkafka asks three times within milliseconds, and then not again until a connection comes or goes.
#[test]
fn a_commit_that_found_no_group_coordinator_is_made_again() {
    if !has_program("java", "default-jre-headless") {
        return;
    }
    let proxy = Proxy::unconnected();
    let kafka = PrivateKafka::start(&[&format!("--proxy-port={}", proxy.address.port())]);
    proxy.forward_to(kafka.proxied_brokers());
    let sandbox = Sandbox::on(kafka.brokers(), NO_CLICKHOUSE);
    let file = sandbox
        .pipeline_with(&format!("{STREAM}{COPY}"), "kafka.properties.'transaction.timeout.ms' = '5000'");
    sandbox.create_topic("events", 1);
    sandbox.produce("events", simultaneous(0..100));
    let mut command = sandbox.service_command("transformer", &file);

    proxy.set(Weather::NoCoordinatorForProducers);
    let mut copier = Service::spawn(command.env("TIDEMARK_BROKERS", proxy.address.to_string()));
    wait_until("librdkafka's three questions", || proxy.coordinators_denied() >= 3);
    copier.wait_for_log("Kafka has not answered");
    proxy.set(Weather::Clear);

    wait_for_eq("each row once", Vec::from_iter(0..100), || numbers(&sandbox.read_json("copy")));
    copier.wait_ready();
    copier.terminate().assert_success();
}

/// Once each broker has dropped a connection, librdkafka would go back to the bootstrap address, and go on waiting
/// for a coordinator that it has itself discarded.
#[test]
fn a_dropped_connection_does_not_hold_up_the_commits_after_it() {
    if !has_program("java", "default-jre-headless") {
        return;
    }
    let proxy = Proxy::unconnected();
    let kafka = PrivateKafka::start(&[&format!("--proxy-port={}", proxy.address.port())]);
    proxy.forward_to(kafka.proxied_brokers());
    let sandbox = Sandbox::on(kafka.brokers(), NO_CLICKHOUSE);
    let file = sandbox.pipeline(&format!("{STREAM}{COPY}"));
    sandbox.create_topic("events", 1);
    sandbox.produce("events", simultaneous(0..1));
    let mut command = sandbox.service_command("transformer", &file);
    let mut copier = Service::spawn(command.env("TIDEMARK_BROKERS", proxy.address.to_string()));
    copier.wait_ready();

    for n in 1..5 {
        wait_for_eq("each row once", Vec::from_iter(0..n), || numbers(&sandbox.read_json("copy")));
        proxy.set(Weather::LoseLargeAnswers);
        sandbox.produce("events", [event(n, 0, &"x".repeat(900_000))]);
    }
    wait_for_eq("each row once", Vec::from_iter(0..5), || numbers(&sandbox.read_json("copy")));
    assert!(proxy.answers_lost() > 0);
    assert!(!copier.log().contains("Kafka has not answered"), "{}", copier.log());
    copier.terminate().assert_success();
}
