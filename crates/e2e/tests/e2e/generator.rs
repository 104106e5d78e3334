//! The generator into Kafka. Its own crate tests what the records hold.

use std::collections::{BTreeSet, HashMap};
use std::process::Command;

use tidemark_e2e::{Process, Proxy, Record, Sandbox, Service, command, now_ms, sandbox, wait_until};

fn generator(sandbox: &Sandbox, flags: &str) -> Command {
    let mut command = command("tidemark-generator");
    command.args(flags.split(' ')).current_dir(sandbox.path(""));
    command
}

fn sorted_lines(sandbox: &Sandbox, file: &str) -> Vec<String> {
    let text = std::fs::read_to_string(sandbox.path(file)).unwrap();
    let mut lines: Vec<_> = text.lines().map(str::to_owned).collect();
    lines.sort();
    assert!(!lines.is_empty());
    lines
}

fn sorted_records(sandbox: &Sandbox, topic: &str) -> Vec<String> {
    let payloads = sandbox.read(topic).into_iter().map(|record| String::from_utf8(record.payload.unwrap()));
    let mut records: Vec<_> = payloads.map(Result::unwrap).collect();
    records.sort();
    records
}

#[test]
fn a_topic_gets_what_a_file_would_and_a_user_keeps_to_one_partition() {
    let sandbox = sandbox!();
    let flags = "ads --start 2025-04-20 --count 5000 --users 50 --duplicates 0.1 --malformed 0.1";
    Process::run(generator(&sandbox, flags).args(["--output", "ads.jsonl"])).assert_success();
    let place = ["--brokers", &sandbox.kafka.brokers, "--topic", &sandbox.topic("own")];
    Process::run(generator(&sandbox, flags).args(place)).assert_success().assert_logged("sent 5000 records");
    assert_eq!(sorted_records(&sandbox, "own"), sorted_lines(&sandbox, "ads.jsonl"));

    let mut homes = HashMap::new();
    for record in sandbox.read("own") {
        if let Ok(event) = serde_json::from_slice::<serde_json::Value>(&record.payload.unwrap()) {
            let user = event["user_id"].as_str().unwrap().to_owned();
            assert_eq!(record.key.as_deref(), Some(user.as_bytes()));
            assert_eq!(*homes.entry(user).or_insert(record.partition), record.partition);
        }
    }
    assert_eq!(homes.into_values().collect::<BTreeSet<_>>(), [0, 1, 2].into());
}

#[test]
fn the_shop_fills_each_topic_of_its_pipeline() {
    let sandbox = sandbox!();
    let streams = ["clicks", "cart_events", "purchases", "orders", "payments"];
    let section = |name| format!("[stream.{name}]\ntime = 'time'\nfields = {{ time = 'timestamp' }}\n");
    let file = sandbox.pipeline(&(streams.map(section).concat() + "[store.orders]\nfrom = 'orders'"));
    let flags = "shop --start 2025-04-20 --rate 5 --count 3000";
    Process::run(generator(&sandbox, flags).args(["--output", "shop"])).assert_success();
    Process::run(generator(&sandbox, flags).arg("--pipeline").arg(file)).assert_success();
    for stream in streams {
        assert_eq!(sorted_records(&sandbox, stream), sorted_lines(&sandbox, &format!("shop/{stream}.jsonl")));
    }
}

#[test]
fn it_waits_for_kafka_sends_history_then_goes_on_live_until_stopped() {
    let sandbox = sandbox!();
    let door = Proxy::unconnected();
    let file = sandbox.pipeline(
        "[stream.ticks]\ntime = 'timestamp'\nfields = { timestamp = 'timestamp' }\n[store.ticks]\nfrom = 'ticks'",
    );
    let start = now_ms() - 100_000;
    let flags = format!("rate --rate 20 --start -100s --brokers {}", door.address);
    let mut service = Service::spawn(generator(&sandbox, &flags).arg("--pipeline").arg(file));
    service.wait_for_log("waiting for Kafka");
    assert_eq!(service.get("/readyz").0, 503);

    door.forward_to(&sandbox.kafka.brokers);
    service.wait_ready();
    let beyond_history = (now_ms() - start) / 50 + 10;
    wait_until("live records", || {
        service.metric("tidemark_rows_out_total", &[("job", "generate.rate")]) >= beyond_history as f64
    });
    let log = service.terminate().assert_success().log;

    let mut records: Vec<_> =
        sandbox.read("ticks").iter().map(|r| (r.json()["value"].as_i64(), r.timestamp_ms)).collect();
    records.sort();
    assert!(log.contains(&format!("sent {} records", records.len())), "{log}");
    for (index, (value, sent_at)) in (0..).zip(records) {
        assert_eq!(value, Some(index));
        assert!(sent_at >= Some(start + 50 * index), "record {index} went out early");
    }
}

#[test]
fn a_second_backfill_goes_on_from_the_first_and_does_not_repeat_its_incident() {
    let sandbox = sandbox!();
    let file = sandbox.shipped_pipeline("ads.toml");
    let run = |until: &str| {
        let flags = "ads --rate 1 --users 10 --backfill 2h --incident click-flood --incident-at -30m";
        Process::run(generator(&sandbox, flags).args(["--until", until, "--pipeline"]).arg(&file))
            .assert_success();
        let events = sandbox.read("ad-events").into_iter();
        let events = events.filter_map(|record| serde_json::from_slice(&record.payload?).ok());
        let id_time_and_user = |event: serde_json::Value| {
            let text = |name: &str| event[name].as_str().unwrap().to_owned();
            let time = text("timestamp").parse::<jiff::Timestamp>().unwrap().as_millisecond();
            (text("event_id"), (time, text("user_id")))
        };
        events.map(id_time_and_user).collect::<Vec<_>>()
    };
    let is_bot = |user: &str| user >= "U00010";

    let earliest = now_ms() - 7_200_000;
    let first: HashMap<_, _> = run("-28m").into_iter().collect();
    let times: BTreeSet<_> = first.values().map(|(time, _)| *time).collect();
    let (oldest, newest) = (*times.first().unwrap(), *times.last().unwrap());
    assert!((earliest..now_ms() - 7_198_000).contains(&oldest), "the history begins at {oldest}");
    assert!(first.values().any(|(_, user)| is_bot(user)));

    // Records with no time at the end of each partition do not hide the events before them.
    sandbox.produce("ad-events", (0..150).map(|index| Record::new("not JSON").partition(index % 3)));
    let both = run("now");
    let second: Vec<_> =
        both.iter().filter(|(id, _)| !first.contains_key(id)).map(|(_, rest)| rest).collect();
    assert_eq!(both.len(), first.len() + second.len(), "an event was sent twice");
    let resumed = second.iter().map(|(time, _)| *time).min().unwrap();
    assert!(
        (newest + 1..newest + 2000).contains(&resumed),
        "it stopped at {newest}, and went on at {resumed}"
    );
    assert!(!second.iter().any(|(_, user)| is_bot(user)));
}

#[test]
fn a_kind_that_does_not_fit_the_pipeline_is_a_wrong_call() {
    let sandbox = sandbox!();
    let file = sandbox.shipped_pipeline("per-minute.toml");
    for (flags, message) in [("devices", "it is fed by `ads`"), ("shop --topic one", "several topics")] {
        Process::run(generator(&sandbox, flags).arg("--pipeline").arg(&file))
            .assert_code(2)
            .assert_logged(message);
    }
}
