//! What every service does around its jobs: routes, logs, waiting, stopping and coming back.

use serde_json::{Value, json};
use tidemark_e2e::{
    Process, Proxy, Record, Service, free_port, json_lines, sandbox, wait_for_eq, wait_until,
};

const COUNTS: &str = r#"
[stream.events]
time = "time"
watermark = "5s"
fields = { time = "timestamp", cents = "int" }
[aggregate.sums]
from = "events"
where = "cents > 0"
window = { size = "1m" }
select = { cents = "sum(cents)" }
[store.sums]
from = "sums"
"#;

fn event(second: i64, cents: i64) -> Record {
    Record::json(&json!({ "time": 1_735_689_600 + second, "cents": cents }))
}

fn progress(service: &mut Service) -> Value {
    serde_json::from_str::<Value>(&service.get("/progress").1).unwrap()["jobs"][0].clone()
}

#[test]
fn metrics_progress_and_status_account_for_every_record() {
    let sandbox = sandbox!();
    let file = sandbox.pipeline_with(COUNTS, "kafka.partitions = 1");
    let mut service = sandbox.service("aggregator", &file);
    service.wait_ready();
    assert_eq!(service.get("/healthz").0, 200);
    sandbox.produce("events", [event(1, 5), event(2, 0), Record::new("{"), event(70, 7), event(3, 9)]);

    let outcomes = json!({ "duplicate": 0, "filtered": 1, "late": 1, "rejected": 1, "used": 2 });
    wait_for_eq("the account in /progress", outcomes.clone(), || progress(&mut service)["rows"].take());
    for (outcome, rows) in outcomes.as_object().unwrap() {
        assert_eq!(
            service.metric("tidemark_rows_total", &[("job", "sums"), ("outcome", outcome)]),
            *rows,
            "{outcome}"
        );
    }
    assert_eq!(service.metric("tidemark_rows_in_total", &[("job", "sums")]), 5.0);
    wait_for_eq("the watermark", json!("2025-01-01T00:01:05.000Z"), || {
        progress(&mut service)["watermark"].take()
    });
    assert_eq!(service.metric("tidemark_watermark_timestamp_seconds", &[]), 1_735_689_665.0);
    assert_eq!(service.metric("tidemark_state_rows", &[]), 1.0);
    for name in [
        "watermark_lag_seconds",
        "state_bytes",
        "commit_duration_seconds_count",
        "end_to_end_latency_seconds_count",
    ] {
        assert!(service.metric(&format!("tidemark_{name}"), &[]) > 0.0, "{name}");
    }
    // Each step publishes its position on a timer of its own, so the read step's may come after the watermark.
    let read = json!([{ "topic": sandbox.topic("events"), "partition": 0, "offset": 5, "lag": 0 }]);
    wait_for_eq("the read step's position", read, || progress(&mut service)["steps"][0]["partitions"].take());
    service.terminate().assert_success();

    sandbox.produce("events", [event(80, 1), event(81, 1)]);
    let status = Process::run(sandbox.tidemark("status", &file).arg("--json")).assert_success().stdout;
    let jobs = json_lines(&status);
    assert_eq!((&jobs[0]["rows"], &jobs[0]["lag"], &jobs[0]["copies"]), (&outcomes, &json!(2), &json!(0)));
    assert_eq!(jobs[0]["watermark"], "2025-01-01T00:01:05.000Z");
    assert_eq!((&jobs[1]["job"], &jobs[1]["started"]), (&json!("store.sums"), &json!(false)));
}

#[test]
fn a_service_waits_for_kafka_and_says_so_in_json_logs() {
    let sandbox = sandbox!();
    let proxy = Proxy::unconnected();
    let address = proxy.url().replace("http://", "");
    let file = sandbox.pipeline_with(COUNTS, &format!("kafka.brokers = '{address}'"));
    let mut service =
        Service::spawn(sandbox.service_command("aggregator", &file).args(["--log-format", "json"]));
    service.wait_for_log("waiting for Kafka");
    let (status, reason) = service.get("/readyz");
    assert!(status == 503 && reason.contains(&address), "{status} {reason}");
    assert_eq!(service.get("/healthz").0, 200);

    proxy.forward_to(&sandbox.kafka.brokers);
    service.wait_ready();
    for line in json_lines(&service.terminate().assert_success().log) {
        assert!(line["level"].is_string() && line["message"].is_string(), "{line}");
    }
}

#[test]
fn a_process_is_not_ready_even_at_its_first_answer() {
    let sandbox = sandbox!();
    let file = sandbox.pipeline_with(COUNTS, &format!("kafka.brokers = '127.0.0.1:{}'", free_port()));
    for _ in 0..10 {
        let service = sandbox.up(&file);
        let (url, began) = (format!("http://{}/readyz", service.address), std::time::Instant::now());
        // With no pause between tries, to be there in the moment when it starts to listen.
        let answer = std::iter::repeat_with(|| tidemark_e2e::http_get(&url))
            .take_while(|_| began.elapsed() < tidemark_e2e::PATIENCE)
            .find_map(Result::ok);
        assert_eq!(answer.map(|(status, _)| status), Some(503));
    }
}

#[test]
fn a_command_does_not_wait_for_a_kafka_that_is_not_there() {
    let sandbox = sandbox!();
    let file = sandbox.pipeline_with(COUNTS, &format!("kafka.brokers = '127.0.0.1:{}'", free_port()));
    Process::run(&mut sandbox.tidemark("topics", &file)).assert_code(1).assert_logged("TIDEMARK_BROKERS");
}

/// Neither time-out could pass within the tests' patience.
#[test]
fn a_restarted_copy_waits_out_no_session_and_no_transaction() {
    let sandbox = sandbox!();
    let long = "kafka.properties = { 'session.timeout.ms' = '900000', 'max.poll.interval.ms' = '900000', 'transaction.timeout.ms' = '900000' }";
    let file = sandbox.pipeline_with(COUNTS, long);
    for round in 1..=4 {
        let mut up = sandbox.up(&file);
        up.wait_ready();
        sandbox.produce("events", [event(round, 1)]);
        sandbox.clickhouse.wait_for("SELECT sum(cents) FROM sums", &round.to_string());
        if round % 2 == 0 { drop(up.terminate().assert_success()) } else { up.kill() }
    }
}

#[test]
fn a_copy_that_stops_cleanly_hands_its_partitions_over_at_once() {
    let sandbox = sandbox!();
    let file = sandbox.pipeline_with(
        COUNTS,
        "kafka.properties = { 'session.timeout.ms' = '900000', 'max.poll.interval.ms' = '900000' }",
    );
    let (mut first, mut second) =
        (sandbox.service("aggregator", &file), sandbox.service("aggregator", &file));
    let owned =
        |service: &mut Service| progress(service)["steps"][0]["partitions"].as_array().map_or(0, Vec::len);
    wait_until("both have partitions", || {
        [owned(&mut first), owned(&mut second)].iter().product::<usize>() == 2
    });
    first.terminate().assert_success();
    wait_for_eq("the partitions of the other", 3, || owned(&mut second));
}

#[test]
fn a_second_writer_of_a_topic_is_refused_from_any_pipeline() {
    let sandbox = sandbox!();
    let created =
        Process::run(&mut sandbox.tidemark("topics", &sandbox.pipeline(COUNTS))).assert_success().stdout;
    assert!(created.contains(&format!("created  {}", sandbox.topic("sums.state"))), "{created}");
    let other = sandbox.pipeline_with(COUNTS, &format!("name = '{}_other'", sandbox.name));
    let refused = Process::run(sandbox.tidemark("up", &other).arg("--until-end")).assert_code(1);
    refused.assert_logged(&format!("which {}.sums writes", sandbox.name));
    assert!(
        !sandbox
            .kafka
            .topics()
            .iter()
            .any(|topic| topic.contains("_other.") && topic.starts_with(&sandbox.name))
    );
}

#[test]
fn a_sorted_file_goes_in_and_tail_shows_what_comes_out() {
    let sandbox = sandbox!();
    let file = sandbox.pipeline_with(COUNTS, "kafka.partitions = 1");
    let csv = sandbox.write(
        "events.csv",
        "time,cents\n2025-01-01 00:05:00,1\n2025-01-01 00:00:10,20\n2025-01-01 00:00:20,300\n",
    );
    Process::run(sandbox.tidemark("send", &file).arg("events").arg(csv).arg("--sort")).assert_success();
    sandbox.up_until_end(&file);
    assert_eq!(
        sandbox
            .clickhouse
            .query("SELECT groupArray(cents) FROM (SELECT cents FROM sums ORDER BY window_start)")
            .trim(),
        "[320,1]"
    );

    let tail = |arguments: &[&str]| {
        Process::run(sandbox.tidemark("tail", &file).args(arguments).args(["--from-start", "--until-end"]))
            .assert_success()
            .stdout
    };
    assert_eq!(json_lines(&tail(&["sums", "--json"])), sandbox.read_json("sums"));
    assert_eq!(
        tail(&["events", "--count", "1"]),
        "time                      cents\n2025-01-01T00:00:10.000Z     20\n"
    );
}

#[test]
fn of_two_live_copies_with_one_name_one_gives_up() {
    let sandbox = sandbox!();
    let file = sandbox.pipeline(COUNTS);
    let start = |_| Process::spawn(sandbox.service_command("aggregator", &file).args(["--instance", "twin"]));
    let mut twins = [0, 1].map(start);
    wait_until("one has ended", || twins.iter_mut().any(|twin| twin.status().is_some()));
    let ended = twins.iter_mut().find_map(|twin| twin.status().map(|_| twin.finish())).unwrap();
    ended.assert_code(1).assert_logged("give each its own --instance");
}

/// The group does not rebalance for a copy that comes back under its name, so it never hears of the new one.
#[test]
fn a_partition_that_the_group_gave_to_nobody_is_taken_up() {
    let sandbox = sandbox!();
    let long = "kafka = { partitions = 1, properties = { 'session.timeout.ms' = '900000', 'max.poll.interval.ms' = '900000' } }";
    let file = sandbox.pipeline_with(COUNTS, long);
    let mut first = sandbox.up(&file);
    first.wait_ready();
    first.kill();
    sandbox.kafka.add_partitions(&sandbox.topic("events"), 2);
    sandbox.produce("events", [event(1, 7).partition(1)]);
    let _second = sandbox.up(&file);
    sandbox.clickhouse.wait_for("SELECT sum(cents) FROM sums", "7");
}
