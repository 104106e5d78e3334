//! The options of a stream and of a job's output, and what an expression can know of a record.

use std::path::PathBuf;
use std::time::{Duration, Instant};

use rdkafka::consumer::{BaseConsumer, Consumer};
use rdkafka::{Offset, TopicPartitionList};
use serde_json::json;
use tidemark_e2e::{PATIENCE, Sandbox, sandbox, wait_for_eq};

use super::{COPY, EVENTS, START_MS, at, event, ids, int, sorted, text};

/// A pipeline whose stream reads what `topics` says, which a sandbox's own files cannot.
fn reading(sandbox: &Sandbox, topics: &str) -> PathBuf {
    let (name, brokers) = (&sandbox.name, &sandbox.kafka.brokers);
    let job = format!("{COPY}topic = '{name}.out'\nderive = {{ source = '_topic' }}");
    sandbox.write(
        "pipeline.toml",
        format!("name = '{name}'\nkafka.brokers = '{brokers}'\n{EVENTS}{topics}\n{job}"),
    )
}

fn fill(sandbox: &Sandbox, topic: &str, id: i64) {
    sandbox.create_topic(topic, 1);
    sandbox.produce(topic, [event(id, 0)]);
}

fn sources(sandbox: &Sandbox) -> Vec<(i64, String)> {
    sorted(sandbox.read_json("out").iter().map(|row| (int(row, "id"), text(row, "source").to_owned())))
}

#[test]
fn a_stream_reads_each_topic_of_a_list() {
    let sandbox = sandbox!();
    for (id, topic) in (1..).zip(["east", "west", "north"]) {
        fill(&sandbox, topic, id);
    }
    let [east, west] = ["east", "west"].map(|topic| sandbox.topic(topic));
    sandbox.up_until_end(&reading(&sandbox, &format!("topic = ['{east}', '{west}']")));
    assert_eq!(sources(&sandbox), [(1, east), (2, west)]);
}

#[test]
fn a_pattern_takes_in_whole_names_and_topics_that_are_made_later() {
    let sandbox = sandbox!();
    fill(&sandbox, "in-1", 1);
    fill(&sandbox, "in-1-old", 9);
    let _running = sandbox.up(&reading(&sandbox, &format!(r"topic_pattern = '{}\.in-\d'", sandbox.name)));
    wait_for_eq("the first topic", [1], || ids(&sandbox, "out"));
    fill(&sandbox, "in-2", 2);
    wait_for_eq("both topics", [(1, sandbox.topic("in-1")), (2, sandbox.topic("in-2"))], || {
        sources(&sandbox)
    });
}

/// Of ids 0 to 9, on two partitions in turn and a second apart, a job with this `start` reads `expected`.
/// It does not apply again once the job has run.
fn check_start(start: &str, expected: &[i64]) {
    let sandbox = sandbox!();
    let record = |id: i64| event(id, 0).partition(id as i32 % 2).timestamp_ms(START_MS + id * 1000);
    let file = sandbox.pipeline_with(&format!("{EVENTS}{COPY}"), &format!("stream.events.start = {start}"));
    sandbox.create_topic("events", 2);
    sandbox.produce("events", (0..10).map(record));
    sandbox.up_until_end(&file);
    assert_eq!(ids(&sandbox, "out"), expected);

    sandbox.produce("events", (10..12).map(record));
    sandbox.up_until_end(&file);
    assert_eq!(ids(&sandbox, "out"), [expected, &[10, 11]].concat());
}

#[test]
fn start_at_the_earliest_record() {
    check_start("'earliest'", &Vec::from_iter(0..10));
}

#[test]
fn start_after_the_latest_record() {
    check_start("'latest'", &[]);
}

#[test]
fn start_at_a_kafka_timestamp() {
    check_start(&format!("'{}'", at(7)), &[7, 8, 9]);
}

#[test]
fn start_at_offsets_and_at_the_earliest_record_of_a_partition_not_named() {
    check_start("{ 0 = 3 }", &[1, 3, 5, 6, 7, 8, 9]);
}

#[test]
fn max_rate_spreads_a_backlog_out_and_loses_nothing() {
    let sandbox = sandbox!();
    let file = sandbox.pipeline_with(&format!("{EVENTS}{COPY}"), "stream.events.max_rate = 100");
    sandbox.create_topic("events", 2);
    sandbox.produce("events", (0..500).map(|id| event(id, id)));

    let started = Instant::now();
    let mut running = sandbox.up(&file);
    // Only a bound on how fast it goes, which a slow machine cannot break. A second's worth may come at once.
    wait_for_eq("every row", 500.0, || {
        let read = running.metric("tidemark_rows_in_total", &[]);
        assert!(read <= 100.0 * (started.elapsed() + Duration::from_secs(1)).as_secs_f64(), "{read} rows");
        read
    });
    assert_eq!(ids(&sandbox, "out"), Vec::from_iter(0..500));
}

#[test]
fn rows_with_one_key_go_to_one_partition_under_that_key() {
    let sandbox = sandbox!();
    let job = "derive = { shard = \"concat('s', id % 7)\" }\nkey = ['shard']";
    let file = sandbox.pipeline(&format!("{EVENTS}{COPY}{job}"));
    sandbox.create_topic("events", 3);
    sandbox.produce("events", (0..70).map(|id| event(id, id).partition(id as i32 % 3)));
    sandbox.up_until_end(&file);

    let records = sandbox.read("out");
    assert_eq!(records.len(), 70);
    let mut homes = sorted(records.iter().map(|record| {
        assert_eq!(record.key.as_deref(), Some(text(&record.json(), "shard").as_bytes()));
        (&record.key, record.partition)
    }));
    homes.dedup();
    assert_eq!(homes.len(), 7);
    assert!(homes.iter().any(|home| home.1 != homes[0].1));
}

#[test]
fn a_job_commits_its_offsets_to_the_group_that_it_names() {
    let sandbox = sandbox!();
    let group = sandbox.topic("billing");
    let file = sandbox.pipeline(&format!("{EVENTS}{COPY}group = '{group}'"));
    sandbox.create_topic("events", 1);
    sandbox.produce("events", (0..5).map(|id| event(id, id)));
    sandbox.up_until_end(&file);

    let committed = |group: &str| {
        let consumer: BaseConsumer = sandbox.kafka.config().set("group.id", group).create().unwrap();
        let mut partitions = TopicPartitionList::new();
        partitions.add_partition(&sandbox.topic("events"), 0);
        consumer.committed_offsets(partitions, PATIENCE).unwrap().elements()[0].offset()
    };
    assert_eq!(committed(&group), Offset::Offset(5));
    assert_eq!(committed(&sandbox.topic("out")), Offset::Invalid);
}

#[test]
fn expressions_see_the_records_key_topic_partition_offset_and_timestamp() {
    let sandbox = sandbox!();
    let select = "select = { key = '_key', topic = '_topic', part = '_partition', at = '_offset', sent = '_timestamp' }";
    let file = sandbox.pipeline(&format!("{EVENTS}{COPY}{select}"));
    sandbox.create_topic("events", 2);
    let record = |second: i64| event(0, 0).partition(1).timestamp_ms(START_MS + second * 1000);
    sandbox.produce("events", [record(5).key("ké"), record(6)]);
    sandbox.up_until_end(&file);

    let mut rows = sandbox.read_json("out");
    rows.sort_by_key(|row| int(row, "at"));
    let topic = sandbox.topic("events");
    let expected = [
        json!({ "key": "ké", "topic": topic, "part": 1, "at": 0, "sent": at(5) }),
        json!({ "key": null, "topic": topic, "part": 1, "at": 1, "sent": at(6) }),
    ];
    assert_eq!(rows, expected);
}
