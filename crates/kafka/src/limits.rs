//! How large a record, and a batch of them, each topic takes. Its `max.message.bytes` bounds both.

use std::collections::BTreeMap;
use std::sync::Mutex;
use std::time::Duration;

use rdkafka::client::Client;
use rdkafka::error::{KafkaError, RDKafkaErrorCode as Code};
use tidemark_core::sync::lock;
use tidemark_engine::failure::Result;
use tidemark_engine::topics::MAX_TOPIC_RECORD_BYTES;

use crate::admin_requests;
use crate::client_errors::ClientEvents;

/// The largest batch. It is under librdkafka's `batch.size` of a million. It is also near the 1 MiB that a reader
/// fetches from a partition: a broker fills the rest of that with the start of the next batch, which the reader
/// throws away.
pub(crate) const BATCH_BYTES: usize = 980_000;

/// The framing of a batch and of one record with its header, and some to spare.
const FRAMING_BYTES: usize = 256;

const LEAST_BATCH_BYTES: usize = 1024;

const PATIENCE: Duration = Duration::from_secs(5);

/// What refusals have shown of the topics whose settings this user may not read. It outlives each producer.
static LEARNED: Mutex<BTreeMap<String, Limit>> = Mutex::new(BTreeMap::new());

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Limit {
    /// For a key and a value together.
    pub record: usize,
    pub batch: usize,
    is_stated: bool,
}

impl Limit {
    fn new(max_message_bytes: usize, is_stated: bool) -> Self {
        let record = max_message_bytes.saturating_sub(FRAMING_BYTES);
        Self { record, batch: record.min(BATCH_BYTES), is_stated }
    }

    /// Each topic's limit. One that the broker does not tell is taken to be that of Tidemark's own topics.
    pub fn of(client: &Client<ClientEvents>, topics: &[&str]) -> Result<Vec<Self>> {
        let settings = match admin_requests::settings(client, topics, PATIENCE) {
            Ok(settings) => settings,
            Err(KafkaError::AdminOp(Code::UnsupportedFeature | Code::UnsupportedVersion)) => BTreeMap::new(),
            Err(error) => return Err(client.context().explain("look up topics' settings", &error)),
        };
        let learned = lock(&LEARNED);
        let limit = |topic: &&str| {
            let stated = settings
                .get(*topic)
                .and_then(|found| found.as_ref().ok()?.get("max.message.bytes")?.parse().ok());
            let stated = stated.map(|bytes: usize| Self::new(bytes.min(MAX_TOPIC_RECORD_BYTES), true));
            stated.or(learned.get(*topic).copied()).unwrap_or(Self::new(MAX_TOPIC_RECORD_BYTES, false))
        };
        Ok(topics.iter().map(limit).collect())
    }

    /// The lower limit to try after the broker refused the batch of a record of `bytes`, if there is one.
    pub fn after_refusal(
        self,
        client: &Client<ClientEvents>,
        topic: &str,
        bytes: usize,
    ) -> Result<Option<Self>> {
        let now = Self::of(client, &[topic])?[0];
        if now.is_stated || now != self {
            return Ok(Some(now).filter(|now| now.record < self.record || now.batch < self.batch));
        }
        let lower = if bytes > self.batch {
            // A record this large goes in a batch of its own.
            Self { record: bytes - 1, ..self }
        } else if self.batch / 2 >= LEAST_BATCH_BYTES {
            Self { batch: self.batch / 2, ..self }
        } else {
            return Ok(None);
        };
        lock(&LEARNED).insert(topic.to_owned(), lower);
        Ok(Some(lower))
    }
}
