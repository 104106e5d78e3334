//! How large a record, and a batch of them, each topic takes. Its `max.message.bytes` bounds both.

use std::collections::BTreeMap;
use std::sync::{Mutex, PoisonError};
use std::time::Duration;

use rdkafka::client::Client;
use rdkafka::error::{KafkaError, RDKafkaErrorCode as Code};

use super::describe;
use super::watch::Watch;
use crate::failure::Result;
use crate::topics::MAX_TOPIC_RECORD_BYTES;

/// Under librdkafka's `batch.size` of a million, and near a reader's 1 MiB for each partition. A fetch fills
/// the rest of that with the start of the next batch, in vain.
pub(super) const BATCH_BYTES: usize = 980_000;

/// The framing of a batch and of one record with its header, and some to spare.
const FRAMING_BYTES: usize = 256;

const LEAST_BATCH_BYTES: usize = 1024;

const PATIENCE: Duration = Duration::from_secs(5);

/// What refusals have shown of the topics whose settings this user may not read. It outlives each producer.
static LEARNED: Mutex<BTreeMap<String, Limit>> = Mutex::new(BTreeMap::new());

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Limit {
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
    pub fn of(client: &Client<Watch>, topics: &[&str]) -> Result<Vec<Self>> {
        let settings = match describe::settings(client, topics, PATIENCE) {
            Ok(settings) => settings,
            Err(KafkaError::AdminOp(Code::UnsupportedFeature | Code::UnsupportedVersion)) => BTreeMap::new(),
            Err(error) => return Err(client.context().explain("look up topics' settings", &error)),
        };
        let learned = LEARNED.lock().unwrap_or_else(PoisonError::into_inner);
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
    pub fn after_refusal(self, client: &Client<Watch>, topic: &str, bytes: usize) -> Result<Option<Self>> {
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
        LEARNED.lock().unwrap_or_else(PoisonError::into_inner).insert(topic.to_owned(), lower);
        Ok(Some(lower))
    }
}
