//! Sends ad events: uncompressed, and placed by user as a Java producer would place them.

use std::io::{self, BufRead, BufReader};
use std::sync::OnceLock;
use std::time::Duration;

use anyhow::{Context, bail};
use memchr::memmem::Finder;
use rdkafka::ClientContext;
use rdkafka::error::{KafkaError, RDKafkaErrorCode};
use rdkafka::producer::{BaseProducer, BaseRecord, DeliveryResult, Producer, ProducerContext};
use tidemark_bench::{PATIENCE, client};

const BEFORE_KEY: &str = "\"user_id\":\"";

#[derive(Default)]
struct FirstFailure(OnceLock<KafkaError>);

impl ClientContext for FirstFailure {}

impl ProducerContext for FirstFailure {
    type DeliveryOpaque = ();

    fn delivery(&self, result: &DeliveryResult<'_>, (): ()) {
        if let Err((error, _)) = result {
            self.0.get_or_init(|| error.clone());
        }
    }
}

pub struct Writer {
    producer: BaseProducer<FirstFailure>,
    topic: String,
    before_key: Finder<'static>,
}

impl Writer {
    pub fn open(brokers: &str, topic: &str, linger_ms: u32) -> anyhow::Result<Self> {
        let producer = client(brokers)
            .set("enable.idempotence", "true")
            .set("partitioner", "murmur2_random")
            .set("linger.ms", linger_ms.to_string())
            .set("delivery.report.only.error", "true")
            .create_with_context(FirstFailure::default())?;
        Ok(Self { producer, topic: topic.to_owned(), before_key: Finder::new(BEFORE_KEY) })
    }

    pub fn send(&self, event: &[u8]) -> anyhow::Result<()> {
        let at = self.before_key.find(event).context("an event has no user_id")? + BEFORE_KEY.len();
        let key = event[at..].split(|byte| *byte == b'"').next().unwrap_or_default();
        loop {
            match self.producer.send(BaseRecord::to(&self.topic).key(key).payload(event)) {
                Err((KafkaError::MessageProduction(RDKafkaErrorCode::QueueFull), _)) => {
                    self.producer.poll(Duration::from_millis(2));
                }
                sent => return Ok(sent.map_err(|(error, _)| error)?),
            }
        }
    }

    pub fn flush(&self) -> anyhow::Result<()> {
        self.producer.flush(PATIENCE)?;
        match self.producer.context().0.get() {
            Some(error) => bail!("sending to {} failed: {error}", self.topic),
            None => Ok(()),
        }
    }
}

pub fn load(brokers: &str, topic: &str) -> anyhow::Result<()> {
    let writer = Writer::open(brokers, topic, 20)?;
    let mut input = BufReader::with_capacity(1 << 20, io::stdin().lock());
    let mut line = Vec::new();
    while input.read_until(b'\n', &mut line)? > 0 {
        writer.send(line.trim_ascii_end())?;
        line.clear();
    }
    writer.flush()
}
