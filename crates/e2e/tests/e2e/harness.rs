//! The other tests trust the harness, so it is checked against the servers alone.

use rdkafka::producer::{BaseProducer, BaseRecord, Producer};
use serde_json::json;
use tidemark_e2e::{ClickHouse, PATIENCE, Proxy, Record, Weather, now_ms, sandbox, wait_for_eq};

#[test]
fn records_keep_their_partition_and_timestamp() {
    let sandbox = sandbox!();
    assert!(sandbox.read("in").is_empty());
    sandbox.create_topic("in", 3);
    let then = now_ms() - 3_600_000;
    let records = [Record::new("b").key("k").partition(2), Record::default().partition(0)];
    sandbox.produce("in", records.map(|record| record.timestamp_ms(then)));

    let read: Vec<_> =
        sandbox.read("in").into_iter().map(|r| (r.partition, r.timestamp_ms, r.payload)).collect();
    assert_eq!(read, [(0, Some(then), None), (2, Some(then), Some(b"b".to_vec()))]);
}

#[test]
fn aborted_records_are_not_read() {
    let sandbox = sandbox!();
    sandbox.create_topic("in", 1);
    let topic = sandbox.topic("in");
    let producer: BaseProducer = sandbox.kafka.config().set("transactional.id", &topic).create().unwrap();
    producer.init_transactions(PATIENCE).unwrap();
    producer.begin_transaction().unwrap();
    producer.send(BaseRecord::<(), str>::to(&topic).payload("1")).unwrap();
    producer.flush(PATIENCE).unwrap();
    producer.abort_transaction(PATIENCE).unwrap();
    sandbox.produce("in", [Record::new("2")]);

    wait_for_eq("the committed record", [json!(2)], || sandbox.read_json("in"));
}

#[test]
fn a_pipeline_gets_names_of_its_own_and_keeps_its_column_order() {
    let sandbox = sandbox!();
    let text = "[stream.s]\ntopic = 'in'\n[stream.s.fields]\nz = { type = 'int' }\na = 'int'\n[transform.t]";
    let path = sandbox.pipeline_with(text, "kafka.properties.'linger.ms' = '1'");
    let file: toml::Table = std::fs::read_to_string(path).unwrap().parse().unwrap();

    assert_eq!(file["stream"]["s"]["topic"].as_str().unwrap(), sandbox.topic("in"));
    assert_eq!(file["transform"]["t"]["topic"].as_str().unwrap(), sandbox.topic("t"));
    assert_eq!(file["kafka"]["brokers"].as_str().unwrap(), sandbox.kafka.brokers);
    assert_eq!(file["kafka"]["properties"]["linger.ms"].as_str(), Some("1"));
    assert_eq!(file["stream"]["s"]["fields"].as_table().unwrap().keys().collect::<Vec<_>>(), ["z", "a"]);
}

#[test]
fn the_proxy_loses_an_answer_but_not_its_request() {
    let sandbox = sandbox!();
    sandbox.clickhouse.using("default").query(&format!("CREATE DATABASE {}", sandbox.name));
    let proxy = Proxy::to(&sandbox.clickhouse.url);
    let through = ClickHouse::new(&proxy.url(), &sandbox.name);
    through.query("CREATE TABLE t (n Int64) ENGINE = Memory");

    proxy.set(Weather::LoseAnswers);
    assert!(through.try_query("INSERT INTO t VALUES (1)").is_err());
    proxy.set(Weather::Cut);
    assert!(through.try_query("INSERT INTO t VALUES (2)").is_err());
    proxy.set(Weather::Clear);

    assert_eq!(through.rows("SELECT n FROM t"), [json!({"n": 1})]);
    assert_eq!(proxy.answers_lost(), 1);
}

#[test]
fn a_topic_keeps_its_other_settings_when_one_changes_and_starts_empty_when_made_again() {
    let sandbox = sandbox!();
    let (kafka, topic) = (&sandbox.kafka, sandbox.topic("in"));
    let broker = kafka.admin().inner().fetch_metadata(None, PATIENCE).unwrap().brokers()[0].id();
    kafka.create_topic_on(&topic, &[&[broker], &[broker]], &[("segment.ms", "123456")]);
    kafka.set_topic_config(&topic, "max.message.bytes", "65536");
    let settings = ["segment.ms", "max.message.bytes"].map(|key| kafka.topic_config(&topic, key));
    assert_eq!(settings, ["123456", "65536"]);
    sandbox.produce("in", [Record::new("1").partition(1)]);

    kafka.delete_topic(&topic);
    sandbox.create_topic("in", 2);
    assert!(sandbox.read("in").is_empty());
}
