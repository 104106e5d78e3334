//! Kafka as any other client sees it.

use std::collections::BTreeSet;
use std::sync::Mutex;
use std::time::{Duration, Instant};

use rdkafka::admin::AdminClient;
use rdkafka::client::DefaultClientContext;
use rdkafka::consumer::{BaseConsumer, Consumer};
use rdkafka::error::{KafkaError, RDKafkaErrorCode};
use rdkafka::message::{Header, Headers, OwnedHeaders};
use rdkafka::producer::{BaseProducer, BaseRecord, DeliveryResult, Producer, ProducerContext};
use rdkafka::{ClientConfig, ClientContext, Message, Offset, TopicPartitionList};
use serde_json::Value;

use crate::{PATIENCE, wait_for};

const POLL: Duration = Duration::from_millis(10);
pub(crate) const REQUEST: Duration = Duration::from_secs(10);

/// A record to produce. Unless told otherwise it goes to any partition, stamped with the clock.
#[derive(Clone, Debug, Default)]
pub struct Record {
    /// `None` is a null value.
    pub payload: Option<Vec<u8>>,
    pub key: Option<Vec<u8>>,
    pub partition: Option<i32>,
    pub timestamp_ms: Option<i64>,
    pub headers: Vec<(String, Vec<u8>)>,
}

impl Record {
    pub fn new(payload: impl Into<Vec<u8>>) -> Self {
        Self { payload: Some(payload.into()), ..Self::default() }
    }

    pub fn json(value: &Value) -> Self {
        Self::new(value.to_string())
    }

    pub fn key(self, key: impl Into<Vec<u8>>) -> Self {
        Self { key: Some(key.into()), ..self }
    }

    pub fn partition(self, partition: i32) -> Self {
        Self { partition: Some(partition), ..self }
    }

    pub fn timestamp_ms(self, timestamp_ms: i64) -> Self {
        Self { timestamp_ms: Some(timestamp_ms), ..self }
    }
}

#[derive(Clone, Debug)]
pub struct Received {
    pub partition: i32,
    pub offset: i64,
    pub timestamp_ms: Option<i64>,
    pub key: Option<Vec<u8>>,
    pub payload: Option<Vec<u8>>,
    pub headers: Vec<(String, Vec<u8>)>,
}

impl Received {
    #[track_caller]
    pub fn json(&self) -> Value {
        let payload = self.payload.as_deref().unwrap_or_default();
        serde_json::from_slice(payload)
            .unwrap_or_else(|e| panic!("{}: {e}", String::from_utf8_lossy(payload)))
    }

    /// The rows of a packed record, or else the one of its JSON.
    #[track_caller]
    pub fn rows(&self) -> Vec<Value> {
        self.packed_rows().unwrap_or_else(|| vec![self.json()])
    }

    pub fn packed_rows(&self) -> Option<Vec<Value>> {
        crate::packs::rows(self.payload.as_deref()?)
    }

    /// The same record, to produce once more.
    pub fn again(&self) -> Record {
        let Self { partition, timestamp_ms, key, payload, headers, .. } = self.clone();
        Record { payload, key, partition: Some(partition), timestamp_ms, headers }
    }

    fn copy(message: &impl Message) -> Self {
        let headers = message.headers().into_iter().flat_map(Headers::iter);
        Self {
            partition: message.partition(),
            offset: message.offset(),
            timestamp_ms: message.timestamp().to_millis(),
            key: message.key().map(Vec::from),
            payload: message.payload().map(Vec::from),
            headers: headers.map(|h| (h.key.to_owned(), h.value.unwrap_or_default().to_vec())).collect(),
        }
    }
}

/// A cluster. Topics go by their full names here; a [`crate::Sandbox`] takes short ones.
#[derive(Clone, Debug)]
pub struct Kafka {
    pub brokers: String,
    properties: Vec<(String, String)>,
}

impl Kafka {
    pub fn new(brokers: &str) -> Self {
        Self { brokers: brokers.to_owned(), properties: Vec::new() }
    }

    /// The same cluster, with one more librdkafka setting for each client.
    pub fn with(&self, property: &str, value: &str) -> Self {
        let mut changed = self.clone();
        changed.properties.push((property.to_owned(), value.to_owned()));
        changed
    }

    /// The start of a client of the test's own.
    pub fn config(&self) -> ClientConfig {
        let mut config = ClientConfig::new();
        config.set("bootstrap.servers", &self.brokers).set("fetch.wait.max.ms", "20");
        config.set("fetch.queue.backoff.ms", "10").extend(self.properties.iter().cloned());
        config
    }

    pub fn admin(&self) -> AdminClient<DefaultClientContext> {
        self.config().create().expect("an admin client")
    }

    /// Waits for the future of a call on [`Self::admin`].
    pub fn block_on<T>(call: impl Future<Output = T>) -> T {
        tokio::runtime::Builder::new_current_thread().build().expect("a runtime").block_on(call)
    }

    pub fn topics(&self) -> BTreeSet<String> {
        let client = self.reader();
        let metadata =
            wait_for("the topics", || client.fetch_metadata(None, REQUEST).map_err(|e| e.to_string()));
        metadata.topics().iter().map(|topic| topic.name().to_owned()).collect()
    }

    /// `None` if there is no such topic.
    pub fn partitions(&self, topic: &str) -> Option<i32> {
        partitions(&self.reader(), topic)
    }

    /// Returns once the cluster has every record, each once and in order within its partition.
    #[track_caller]
    pub fn produce(&self, topic: &str, records: impl IntoIterator<Item = Record>) {
        let mut config = self.config();
        config.set("enable.idempotence", "true").set("message.max.bytes", "16000000");
        let producer: BaseProducer<Deliveries> =
            config.create_with_context(Deliveries::default()).expect("a producer");
        // Knowing a broker first spares the producer a back-off of half a second.
        let _ = producer.client().fetch_metadata(Some(topic), REQUEST);
        for record in records {
            let mut next = BaseRecord::<[u8], [u8]>::to(topic);
            (next.payload, next.key) = (record.payload.as_deref(), record.key.as_deref());
            (next.partition, next.timestamp) = (record.partition, record.timestamp_ms);
            next.headers = (!record.headers.is_empty()).then(|| {
                let add = |all: OwnedHeaders, (key, value): &(String, Vec<u8>)| {
                    all.insert(Header { key, value: Some(value) })
                };
                record.headers.iter().fold(OwnedHeaders::new(), add)
            });
            while let Err((error, returned)) = producer.send(next) {
                assert_eq!(error.rdkafka_error_code(), Some(RDKafkaErrorCode::QueueFull), "{topic}: {error}");
                producer.poll(POLL);
                next = returned;
            }
        }
        producer.flush(PATIENCE).expect("every record acknowledged");
        assert_eq!(*producer.context().0.lock().expect("no panic"), None, "producing to {topic}");
    }

    /// All that a `read_committed` reader can see now, by partition and offset. Nothing, with no such topic.
    #[track_caller]
    pub fn read(&self, topic: &str) -> Vec<Received> {
        let reader = self.reader();
        let mut open: BTreeSet<i32> = (0..partitions(&reader, topic).unwrap_or(0)).collect();
        let mut all = TopicPartitionList::new();
        for partition in &open {
            all.add_partition_offset(topic, *partition, Offset::Beginning).expect("a valid offset");
        }
        reader.assign(&all).expect("an assignment");
        let (start, mut records, mut last_error) = (Instant::now(), Vec::new(), None);
        while !open.is_empty() {
            assert!(start.elapsed() < PATIENCE, "no end of {topic} {open:?}; last error: {last_error:?}");
            match reader.poll(POLL) {
                Some(Ok(message)) => records.push(Received::copy(&message)),
                Some(Err(KafkaError::PartitionEOF(partition))) => _ = open.remove(&partition),
                Some(Err(error)) => last_error = Some(error),
                None => {}
            }
        }
        records.sort_by_key(|record| (record.partition, record.offset));
        records
    }

    fn reader(&self) -> BaseConsumer {
        let mut config = self.config();
        // librdkafka wants a group even of a reader that never joins it.
        config.set("group.id", "tidemark-e2e").set("enable.auto.commit", "false");
        config.set("isolation.level", "read_committed").set("enable.partition.eof", "true");
        config.create().expect("a consumer")
    }
}

fn partitions(client: &BaseConsumer, topic: &str) -> Option<i32> {
    wait_for(&format!("the partitions of {topic}"), || {
        let metadata = client.fetch_metadata(Some(topic), REQUEST).map_err(|error| error.to_string())?;
        let found = metadata.topics().first().ok_or("no topic in the answer")?;
        match found.error().map(RDKafkaErrorCode::from) {
            None => Ok(Some(found.partitions().len() as i32)),
            Some(RDKafkaErrorCode::UnknownTopicOrPartition) => Ok(None),
            Some(error) => Err(error.to_string()),
        }
    })
}

/// Remembers the first record that could not be delivered.
#[derive(Default)]
struct Deliveries(Mutex<Option<KafkaError>>);

impl ClientContext for Deliveries {}

impl ProducerContext for Deliveries {
    type DeliveryOpaque = ();

    fn delivery(&self, result: &DeliveryResult<'_>, (): ()) {
        if let (Err((error, _)), Ok(mut first)) = (result, self.0.lock()) {
            first.get_or_insert_with(|| error.clone());
        }
    }
}
