//! Both ways of fetching give the records that another client sees.

use std::path::PathBuf;
use std::time::Duration;

use rdkafka::producer::{BaseProducer, BaseRecord, Producer};
use serde_json::{Value, json};
use tidemark_e2e::{
    PATIENCE, PrivateKafka, Process, Received, Record, Sandbox, sandbox, wait_for_eq, wait_until,
};

const WAYS: [&str; 2] = ["direct", "librdkafka"];
const NO_CLICKHOUSE: &str = "http://127.0.0.1:1";
const FALLBACK: &str = "fetching through librdkafka";

/// A job named `job` that copies all that it can know of each record.
fn file(sandbox: &Sandbox, job: &str, changes: &str) -> PathBuf {
    let select = "['n', '_partition AS part', '_offset AS place', '_key AS label', '_timestamp AS written']";
    let text =
        format!("stream.events.fields.n = 'int'\ntransform.{job} = {{ from = 'events', select = {select} }}");
    sandbox.pipeline_with(&text, changes)
}

/// A fetch is so small that the broker cuts its last batch off, and that most batches are larger.
fn file_of_way(sandbox: &Sandbox, way: &str) -> PathBuf {
    file(
        sandbox,
        way,
        &format!("kafka.fetch = '{way}'\nkafka.properties.'max.partition.fetch.bytes' = '3000'"),
    )
}

fn event(n: i64) -> Record {
    let record = Record::json(&json!({ "n": n, "padding": "x".repeat(n as usize % 90) }));
    let record = record.timestamp_ms(1_735_689_600_000 + n * 7919 % 1000);
    match n % 11 {
        0 => record,
        1 => record.key(""),
        2 => Record {
            headers: vec![("tidemark".into(), vec![1]), ("trace".into(), vec![])],
            ..record.key("k")
        },
        _ => record.key(format!("k{}", n % 200)),
    }
}

fn is_row(record: &Received) -> bool {
    record.payload.as_ref().is_some_and(|payload| !payload.is_empty())
}

/// What `job` made, and each row's identity.
fn copies(sandbox: &Sandbox, job: &str) -> Vec<(Value, Vec<u8>)> {
    let copy = |record: &Received| {
        let mut row = record.json();
        row["written"] =
            row["written"].as_str().unwrap().parse::<jiff::Timestamp>().unwrap().as_millisecond().into();
        (row, record.headers[0].1[..17].to_vec())
    };
    let mut copies = Vec::from_iter(sandbox.read(job).iter().map(copy));
    copies.sort_by_key(|(row, _)| (row["part"].as_i64(), row["place"].as_i64()));
    copies
}

/// Says how many rows there are.
#[track_caller]
fn assert_both_ways_copied(sandbox: &Sandbox) -> usize {
    let (records, empty): (Vec<_>, Vec<_>) = sandbox.read("events").into_iter().partition(is_row);
    let row = |record: &Received| {
        json!({
            "n": record.json()["n"], "part": record.partition, "place": record.offset,
            "label": record.key.as_deref().map(String::from_utf8_lossy), "written": record.timestamp_ms,
        })
    };
    let [direct, librdkafka] = WAYS.map(|way| copies(sandbox, way));
    assert_eq!(
        Vec::from_iter(direct.iter().map(|(row, _)| row.clone())),
        Vec::from_iter(records.iter().map(row))
    );
    assert_eq!(direct, librdkafka);
    let letters = |way: &str| {
        let own = sandbox.read_json("dead_letters").into_iter().filter(|letter| letter["job"] == way);
        let mut own =
            Vec::from_iter(own.map(|it| json!([it["partition"], it["offset"], it["reason"]]).to_string()));
        own.sort();
        own
    };
    assert_eq!(letters("direct"), letters("librdkafka"));
    assert_eq!(letters("direct").len(), empty.len());
    records.len()
}

#[track_caller]
fn work_off_both_ways(sandbox: &Sandbox) -> usize {
    for way in WAYS {
        sandbox.up_until_end(&file_of_way(sandbox, way));
    }
    assert_both_ways_copied(sandbox)
}

struct Transactions(BaseProducer, String);

impl Transactions {
    fn new(sandbox: &Sandbox, name: &str) -> Self {
        let kafka =
            sandbox.kafka.with("transactional.id", &sandbox.topic(name)).with("compression.type", "lz4");
        let producer: BaseProducer =
            kafka.with("transaction.timeout.ms", "600000").config().create().unwrap();
        producer.init_transactions(PATIENCE).unwrap();
        Self(producer, sandbox.topic("events"))
    }

    fn begin(&self, numbers: std::ops::Range<i64>) {
        self.0.begin_transaction().unwrap();
        self.send(numbers);
    }

    fn send(&self, numbers: std::ops::Range<i64>) {
        for n in numbers {
            let (key, value) = (format!("k{}", n % 200), json!({ "n": n }).to_string());
            self.0.send(BaseRecord::to(&self.1).partition(0).key(&key).payload(&value)).unwrap();
        }
        self.0.flush(PATIENCE).unwrap();
    }

    fn commit(&self) {
        self.0.commit_transaction(PATIENCE).unwrap();
    }

    fn abort(&self) {
        self.0.abort_transaction(PATIENCE).unwrap();
    }
}

#[test]
fn in_every_codec_of_librdkafka_and_of_java() {
    let sandbox = sandbox!();
    sandbox.create_topic("events", 5);
    let (topic, mut sent) = (sandbox.topic("events"), 0);
    let mut send = |codec: &str, count: i64| {
        let kafka = sandbox.kafka.with("compression.type", codec).with("batch.size", "300000");
        kafka.produce(&topic, (sent..sent + count).map(event));
        kafka.with("batch.num.messages", "7").produce(&topic, (sent + count..sent + count + 100).map(event));
        sent += count + 100;
    };
    for codec in ["none", "gzip", "snappy", "lz4", "zstd"] {
        send(codec, 500);
    }
    sandbox.produce("events", [Record::default().key("gone"), Record::new("")]);
    // The broker compresses these itself, with the libraries of Java's client.
    sandbox.kafka.set_topic_config(&topic, "message.timestamp.type", "LogAppendTime");
    for codec in ["gzip", "snappy", "lz4", "zstd"] {
        sandbox.kafka.set_topic_config(&topic, "compression.type", codec);
        send("none", 4000);
    }
    assert_eq!(work_off_both_ways(&sandbox) as i64, sent);
}

#[test]
fn among_aborted_and_open_transactions() {
    let sandbox = sandbox!();
    sandbox.create_topic("events", 1);
    let (one, other) = (Transactions::new(&sandbox, "one"), Transactions::new(&sandbox, "other"));
    one.begin(0..400);
    other.begin(400..500);
    sandbox.produce("events", (500..510).map(event));
    one.send(510..1500);
    other.commit();
    one.abort();
    one.begin(1500..1600);
    other.begin(1600..1700);
    other.abort();
    one.commit();
    one.begin(1700..1800);
    sandbox.produce("events", (1800..1810).map(event));
    wait_for_eq("the committed records", 210, || sandbox.read("events").len());
    assert_eq!(work_off_both_ways(&sandbox), 210);

    one.commit();
    wait_for_eq("the committed records", 320, || sandbox.read("events").len());
    assert_eq!(work_off_both_ways(&sandbox), 320);
}

#[test]
fn after_compaction() {
    let sandbox = sandbox!();
    let settings = [("cleanup.policy", "compact"), ("segment.ms", "1"), ("min.cleanable.dirty.ratio", "0")];
    sandbox.kafka.create_topic(&sandbox.topic("events"), 1, &settings);
    let producer = Transactions::new(&sandbox, "one");
    for (numbers, commits) in [(0..200, true), (200..350, false), (450..520, true), (660..670, true)] {
        producer.begin(numbers);
        if commits { producer.commit() } else { producer.abort() }
    }
    // The open segment is never compacted, so each of these closes one.
    wait_until("compaction", || {
        sandbox.produce("events", [Record::json(&json!({ "n": -1 })).key("last")]);
        std::thread::sleep(Duration::from_millis(300));
        sandbox.read("events").iter().filter(|record| record.json()["n"] != -1).count() == 200
    });
    sandbox.kafka.set_topic_config(&sandbox.topic("events"), "cleanup.policy", "delete");
    sandbox.produce("events", [Record::json(&json!({ "n": -2 })).key("end")]);
    // A cleaning that had begun may still remove some of the records that closed segments.
    wait_until("the same records twice", || {
        let before = sandbox.read("events").len();
        std::thread::sleep(Duration::from_secs(3));
        sandbox.read("events").len() == before
    });
    assert!(work_off_both_ways(&sandbox) > 200);
}

#[test]
fn while_leaders_move_and_under_a_quota() {
    let kafka = PrivateKafka::start(&["--brokers", "3"]);
    let sandbox = Sandbox::on(kafka.brokers(), NO_CLICKHOUSE);
    sandbox.kafka.create_topic_on(&sandbox.topic("events"), &[&[1, 2, 3], &[2, 1, 3], &[1, 3, 2]], &[]);
    let mut running = WAYS.map(|way| sandbox.up(&file_of_way(&sandbox, way)));
    let mut sent = 0;
    let mut send = |count: i64| {
        sandbox.produce("events", (sent..sent + count).map(|n| event(n).partition(n as i32 % 3)));
        sent += count;
        wait_until("the copies", || WAYS.iter().all(|way| sandbox.read(way).len() as i64 >= sent));
    };
    send(300);
    kafka.kill(1);
    send(300);
    kafka.restart();
    send(300);
    assert!(!running[0].log().contains("throttling"));
    kafka.set_fetch_quota(Some(20_000));
    wait_until("a throttled fetch", || {
        send(3000);
        running[0].log().contains("is throttling this client")
    });
    running.iter_mut().for_each(|service| _ = service.terminate().assert_success());
    assert_eq!(assert_both_ways_copied(&sandbox) as i64, sent);
}

#[test]
fn a_setting_that_only_librdkafka_knows_leaves_the_fetching_to_it() {
    let sandbox = sandbox!();
    sandbox.create_topic("events", 2);
    sandbox.produce("events", (0..50).map(event));
    assert!(!sandbox.up_until_end(&file(&sandbox, "usual", "")).log.contains(FALLBACK));

    let rack = "kafka.properties.'client.rack' = 'east'\ntransform.second.from = 'events'";
    let log = sandbox.up_until_end(&file(&sandbox, "near", rack)).assert_logged("sets client.rack").log;
    assert_eq!(log.matches(FALLBACK).count(), 1, "{log}");
    assert_eq!(copies(&sandbox, "near").len(), 50);
    assert_eq!(copies(&sandbox, "near"), copies(&sandbox, "usual"));

    let forced = file(&sandbox, "near", &format!("{rack}\nkafka.fetch = 'direct'"));
    Process::run(&mut sandbox.tidemark("up", &forced)).assert_code(1).assert_logged("sets client.rack");
}
