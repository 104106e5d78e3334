//! All that a Kafka holds as lines of JSON, and back again at the same offsets.

use std::collections::{BTreeMap, VecDeque};

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use rdkafka::consumer::{BaseConsumer, CommitMode, Consumer};
use rdkafka::message::{Header, OwnedHeaders};
use rdkafka::producer::{BaseProducer, BaseRecord, Producer};
use rdkafka::{Offset, TopicPartitionList};
use serde::{Deserialize, Serialize};
use tidemark_e2e::{Kafka, PATIENCE, Received, wait_for, wait_for_eq};

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Line {
    /// `ends` has each partition's end offset.
    Topic {
        name: String,
        settings: BTreeMap<String, String>,
        ends: Vec<i64>,
    },
    Record(Saved),
    GroupOffset {
        group: String,
        topic: String,
        partition: i32,
        offset: i64,
        metadata: String,
    },
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
struct Saved {
    topic: String,
    partition: i32,
    offset: i64,
    key: Option<Bytes>,
    value: Option<Bytes>,
    headers: Vec<(String, Bytes)>,
}

impl Saved {
    fn new(topic: &str, record: Received) -> Self {
        let Received { partition, offset, key, payload, headers, .. } = record;
        let headers = headers.into_iter().map(|(name, value)| (name, Bytes::new(value))).collect();
        let (key, value) = (key.map(Bytes::new), payload.map(Bytes::new));
        Self { topic: topic.to_owned(), partition, offset, key, value, headers }
    }
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
#[serde(untagged)]
enum Bytes {
    Text(String),
    Binary { base64: String },
}

impl Bytes {
    fn new(bytes: Vec<u8>) -> Self {
        match str::from_utf8(&bytes) {
            Ok(text) if !text.contains(char::is_control) => Self::Text(text.to_owned()),
            _ => Self::Binary { base64: STANDARD.encode(bytes) },
        }
    }

    fn to_vec(&self) -> Vec<u8> {
        match self {
            Self::Text(text) => text.clone().into_bytes(),
            Self::Binary { base64 } => STANDARD.decode(base64).unwrap(),
        }
    }
}

fn client(kafka: &Kafka, group: &str) -> BaseConsumer {
    kafka.with("group.id", group).with("enable.auto.commit", "false").config().create().unwrap()
}

pub fn dump(kafka: &Kafka) -> String {
    let (mut lines, mut all, observer) = (Vec::new(), TopicPartitionList::new(), client(kafka, "observer"));
    for name in kafka.topics().into_iter().filter(|name| !name.starts_with("__")) {
        let partitions = kafka.partitions(&name).unwrap();
        all.add_partition_range(&name, 0, partitions - 1);
        let ends = (0..partitions).map(|each| observer.fetch_watermarks(&name, each, PATIENCE).unwrap().1);
        let (settings, ends) = (kafka.own_topic_config(&name), ends.collect());
        lines.push(Line::Topic { name: name.clone(), settings, ends });
        lines.extend(kafka.read(&name).into_iter().map(|record| Line::Record(Saved::new(&name, record))));
    }
    for group in observer.fetch_group_list(None, PATIENCE).unwrap().groups() {
        for each in client(kafka, group.name()).committed_offsets(all.clone(), PATIENCE).unwrap().elements() {
            let Offset::Offset(offset) = each.offset() else { continue };
            let [group, topic, metadata] = [group.name(), each.topic(), each.metadata()].map(str::to_owned);
            lines.push(Line::GroupOffset { group, topic, partition: each.partition(), offset, metadata });
        }
    }
    lines.iter().map(|line| serde_json::to_string(line).unwrap() + "\n").collect()
}

/// The records get the clock's timestamp, so that retention leaves them alone.
pub fn restore(kafka: &Kafka, dump: &str, with_group_offsets: bool) {
    let (mut ends, mut records) = (BTreeMap::new(), Vec::new());
    let mut groups = BTreeMap::<String, TopicPartitionList>::new();
    for line in dump.lines() {
        match serde_json::from_str(line).unwrap() {
            Line::Topic { name, settings, ends: its_ends } => {
                let settings = Vec::from_iter(settings.iter().map(|(key, value)| (&**key, &**value)));
                kafka.create_topic(&name, its_ends.len() as i32, &settings);
                ends.insert(name, its_ends);
            }
            Line::Record(record) => records.push(record),
            Line::GroupOffset { group, topic, partition, offset, metadata } => {
                let mut position = groups.entry(group).or_default().add_partition(&topic, partition);
                position.set_offset(Offset::Offset(offset)).unwrap();
                position.set_metadata(metadata);
            }
        }
    }
    write_at_their_offsets(kafka, &records, &ends);
    for topic in ends.keys() {
        let saved = Vec::from_iter(records.iter().filter(|record| record.topic == *topic));
        wait_for_eq(&format!("{topic} to be as it was saved"), true, || {
            let found = Vec::from_iter(kafka.read(topic).into_iter().map(|record| Saved::new(topic, record)));
            found.iter().eq(saved.iter().copied())
        });
    }
    for (group, positions) in groups.iter().filter(|_| with_group_offsets) {
        let member = client(kafka, group);
        wait_for(group, || member.commit(positions, CommitMode::Sync).map_err(|error| error.to_string()));
    }
}

/// Records at consecutive offsets, and how many offsets after them a `read_committed` reader gets nothing at.
struct Run<'a> {
    records: &'a [Saved],
    gap: i64,
}

/// Saved positions count the offsets that transaction markers and aborted records took, so those come back
/// too: a gap of one as a commit marker, and a longer one as an aborted transaction.
fn write_at_their_offsets(kafka: &Kafka, records: &[Saved], ends: &BTreeMap<String, Vec<i64>>) {
    let mut partitions = Vec::new();
    for records in records.chunk_by(|a, b| (&a.topic, a.partition) == (&b.topic, b.partition)) {
        let runs = Vec::from_iter(records.chunk_by(|a, b| a.offset + 1 == b.offset));
        let end = ends[&records[0].topic][records[0].partition as usize];
        let nexts = runs.iter().skip(1).map(|run| run[0].offset).chain([end]);
        let gaps = runs
            .iter()
            .zip(nexts)
            .map(|(records, next)| Run { records, gap: next - records[records.len() - 1].offset - 1 });
        partitions.push(VecDeque::from_iter(gaps));
    }
    let plain: BaseProducer = kafka.with("enable.idempotence", "true").config().create().unwrap();
    let transactional: BaseProducer =
        kafka.with("transactional.id", "restore").with("retry.backoff.ms", "5").config().create().unwrap();
    transactional.init_transactions(PATIENCE).unwrap();
    while partitions.iter().any(|runs| !runs.is_empty()) {
        let (committed, others): (Vec<_>, Vec<_>) =
            partitions.iter_mut().filter_map(VecDeque::pop_front).partition(|run| run.gap == 1);
        transactional.begin_transaction().unwrap();
        send(&transactional, committed.iter().flat_map(|run| run.records));
        transactional.commit_transaction(PATIENCE).unwrap();
        send(&plain, others.iter().flat_map(|run| run.records));
        transactional.begin_transaction().unwrap();
        send(&transactional, others.iter().flat_map(|run| (1..run.gap).map(|_| &run.records[0])));
        transactional.abort_transaction(PATIENCE).unwrap();
    }
}

fn send<'a>(producer: &BaseProducer, records: impl Iterator<Item = &'a Saved>) {
    for saved in records {
        let [key, value] = [&saved.key, &saved.value].map(|bytes| bytes.as_ref().map(Bytes::to_vec));
        let add = |all: OwnedHeaders, (key, value): &(String, Bytes)| {
            all.insert(Header { key, value: Some(&value.to_vec()) })
        };
        let mut record = BaseRecord::<[u8], [u8]>::to(&saved.topic).partition(saved.partition);
        (record.key, record.payload) = (key.as_deref(), value.as_deref());
        let record = record.headers(saved.headers.iter().fold(OwnedHeaders::new(), add));
        producer.send(record).map_err(|(error, _)| error).unwrap();
    }
    producer.flush(PATIENCE).unwrap();
}
