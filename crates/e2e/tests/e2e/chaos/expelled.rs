//! A copy that the group expels in the middle of a rebalance must not go on where it was.

use std::time::Duration;

use serde_json::{Value, json};
use tidemark_e2e::{
    PrivateKafka, Proxy, Record, Sandbox, Service, Weather, has_program, sandbox, wait_for_eq, wait_until,
};

const PARTITIONS: i32 = 4;
const COPY: &str = r#"
[stream.events]
fields = { id = "int" }
[transform.copied]
from = "events"
"#;

fn owned(service: &mut Service) -> usize {
    let progress: Value = serde_json::from_str(&service.get("/progress").1).unwrap();
    progress["jobs"][0]["steps"][0]["partitions"].as_array().map_or(0, Vec::len)
}

#[test]
fn a_copy_that_was_cut_off_while_rejoining_repeats_nothing() {
    let shared = sandbox!();
    if !has_program("java", "default-jre-headless") {
        return;
    }
    let proxy = Proxy::unconnected();
    let kafka = PrivateKafka::start(&[&format!("--proxy-port={}", proxy.address.port())]);
    proxy.forward_to(kafka.proxied_brokers());
    let sandbox = Sandbox::on(kafka.brokers(), &shared.clickhouse.url);
    let file = sandbox.pipeline_with(COPY, &super::faults::short_timeouts());
    sandbox.create_topic("events", PARTITIONS);
    let start = |name: &str, brokers: &str| {
        let mut command = sandbox.service_command("transformer", &file);
        Service::spawn(command.args(["--instance", name]).env("TIDEMARK_BROKERS", brokers))
    };
    let send = |ids: std::ops::Range<i32>| {
        sandbox
            .produce("events", ids.map(|id| Record::json(&json!({ "id": id })).partition(id % PARTITIONS)));
    };
    let copied = || {
        let mut ids: Vec<_> = sandbox.read_json("copied").iter().flat_map(|row| row["id"].as_i64()).collect();
        ids.sort_unstable();
        ids
    };

    let (mut cut_off, mut dead) =
        (start("cut-off", &proxy.address.to_string()), start("dead", kafka.brokers()));
    wait_for_eq("an even share", (2, 2), || (owned(&mut cut_off), owned(&mut dead)));
    // The newcomer's rebalance waits out the dead copy's session, with the other's request to join open.
    dead.kill();
    let mut newcomer = start("newcomer", kafka.brokers());
    std::thread::sleep(Duration::from_secs(2));
    proxy.set(Weather::Cut);
    wait_for_eq("the newcomer to have all", PARTITIONS as usize, || owned(&mut newcomer));
    send(0..40);
    wait_until("the first rows", || copied().len() >= 40);

    proxy.set(Weather::Clear);
    wait_for_eq("an even share again", (2, 2), || (owned(&mut cut_off), owned(&mut newcomer)));
    send(40..80);
    wait_until("the last rows", || copied().iter().filter(|id| **id >= 40).count() >= 40);
    assert_eq!(copied(), Vec::from_iter(0..80));
}
