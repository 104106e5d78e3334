//! New leaders, with all of a partition's records and without.

use tidemark_e2e::{PrivateKafka, Sandbox, wait_for_eq};

use super::{COPY, FILES, GO_ON, NO_CLICKHOUSE, STREAM, exported, numbers, simultaneous, work_off};

const CUT: &str = "was cut short at offset 100";

#[test]
fn an_unclean_election_stops_a_job_and_a_clean_one_does_not() {
    elect_twice("kafka.fetch = 'direct'");
}

#[test]
fn the_same_when_librdkafka_fetches() {
    elect_twice("kafka.fetch = 'librdkafka'");
}

fn elect_twice(way: &str) {
    let kafka = PrivateKafka::start(&["--brokers", "3", "--set", "unclean.leader.election.enable=true"]);
    let sandbox = Sandbox::on(kafka.brokers(), NO_CLICKHOUSE);
    let settings = [("min.insync.replicas", "1"), ("unclean.leader.election.enable", "true")];
    sandbox.kafka.create_topic_on(&sandbox.topic("events"), &[&[1, 2]], &settings);
    let text = format!("{way}\n{STREAM}{COPY}{FILES}");
    let file = sandbox.pipeline(&text);
    sandbox.produce("events", simultaneous(0..100));
    sandbox.up_until_end(&file);
    for own in ["copy", "copy.offsets", "copy.progress", "dead_letters"] {
        assert_eq!(
            sandbox.kafka.topic_config(&sandbox.topic(own), "unclean.leader.election.enable"),
            "false"
        );
    }

    // Broker 2 takes over with every record, and then gets some that broker 1 never sees.
    kafka.kill(1);
    sandbox.produce("events", simultaneous(100..200));
    let mut running = sandbox.up(&file);
    wait_for_eq("the copies", 200, || sandbox.read("copy").len());
    wait_for_eq("the exported rows", 200, || exported(&sandbox, "out").len());
    wait_for_eq("the committed rows", 100.0, || {
        running.metric("tidemark_rows_out_total", &[("job", "export.files")])
    });

    running.signal(libc::SIGSTOP);
    kafka.kill(2);
    kafka.start_broker(1);
    sandbox.produce("events", simultaneous(200..500));
    kafka.start_broker(2);
    assert_eq!(sandbox.read("events").len(), 400, "the election cut off 100 records");
    running.signal(libc::SIGCONT);
    running.finish().assert_code(1).assert_logged(CUT);
    work_off(&sandbox, &file).assert_code(1).assert_logged(CUT);

    sandbox.up_until_end(&sandbox.pipeline_with(&text, GO_ON));
    sandbox.up_until_end(&file);
    let all: Vec<i64> = (0..500).collect();
    assert_eq!(numbers(&sandbox.read_json("copy")), all);
    assert_eq!(numbers(&exported(&sandbox, "out")), all);
    let identities = sandbox.read("copy").into_iter().map(|row| row.headers[0].1[..17].to_vec());
    assert_eq!(identities.collect::<std::collections::BTreeSet<_>>().len(), 500);
}
