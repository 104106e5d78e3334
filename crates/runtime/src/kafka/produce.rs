//! Writing records, with and without transactions.

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use rdkafka::TopicPartitionList;
use rdkafka::consumer::ConsumerGroupMetadata;
use rdkafka::error::{KafkaError, KafkaResult, RDKafkaErrorCode};
use rdkafka::message::{Header, OwnedHeaders};
use rdkafka::producer::{BaseProducer, BaseRecord, Producer};
use rdkafka::types::RDKafkaRespErr;
use tidemark_pipeline::Kafka;

use super::watch::{Watch, classify};
use super::waves::Waves;
use super::{Outcome, TIMEOUT, TRANSACTION_PATIENCE, config};
use crate::failure::{Failure, Result};
use crate::records::{Buffer, Outgoing, Stamp};
use crate::topics::OWNERS_TOPIC;

/// An idempotent producer: while it lives, each record is written once and in order.
pub struct Publisher(BaseProducer<Watch>);

impl Publisher {
    pub fn new(kafka: &Kafka) -> Result<Self> {
        Self::with_id(kafka, None)
    }

    fn with_id(kafka: &Kafka, transactional_id: Option<&str>) -> Result<Self> {
        let producer = config::producer(kafka, transactional_id).create_with_context(Watch::default());
        producer.map(Self).map_err(|error| classify("start a producer", &error))
    }

    /// Queues a record, and waits while the queue is full.
    pub fn send(&self, topic: &str, outgoing: Outgoing<'_>) -> Result<()> {
        let mut record = BaseRecord::<[u8], [u8]>::to(topic);
        (record.partition, record.key, record.payload) = (outgoing.partition, outgoing.key, outgoing.value);
        if let (Some(stamp), Ok(key)) = (outgoing.stamp, Stamp::HEADER.to_str()) {
            let value = stamp.to_bytes();
            record.headers =
                Some(OwnedHeaders::new_with_capacity(1).insert(Header { key, value: Some(&value) }));
        }
        loop {
            match self.0.send(record) {
                Ok(()) => return Ok(()),
                Err((KafkaError::MessageProduction(RDKafkaErrorCode::QueueFull), unsent)) => record = unsent,
                Err((error, _)) => return Err(self.explain(&format!("write to topic {topic}"), &error)),
            }
            std::thread::sleep(Duration::from_millis(1));
            self.check()?;
        }
    }

    pub fn send_all(&self, topic: &str, records: &Buffer) -> Result<()> {
        records.iter().try_for_each(|record| self.send(topic, record))
    }

    /// Returns once Kafka has all these records but the last wave, which is queued; or one has failed.
    pub(super) fn write<'a>(&self, topics: impl IntoIterator<Item = (&'a str, &'a Buffer)>) -> Result<()> {
        let mut waves = Waves::new(topics);
        while !waves.is_done() {
            self.flush()?;
            waves.send_next(|topic, record| self.send(topic, record))?;
        }
        Ok(())
    }

    /// Fails if a record sent since the last failure could not be written.
    pub fn check(&self) -> Result<()> {
        self.0.poll(Duration::ZERO);
        let failed = self.0.context().heard().delivery.take();
        self.0.context().refusal().or(failed).map_or(Ok(()), Err)
    }

    /// Returns once Kafka has every record sent so far, or one has failed.
    pub fn flush(&self) -> Result<()> {
        // The crate's own flush sleeps 100 ms at a time; librdkafka's wakes at the last acknowledgement.
        // SAFETY: the pointer is to our live producer.
        let flush = || unsafe { rdkafka::bindings::rd_kafka_flush(self.0.client().native_ptr(), 50) };
        while self.0.in_flight_count() > 0 && flush() != RDKafkaRespErr::RD_KAFKA_RESP_ERR_NO_ERROR {
            self.serve_events();
            self.check()?;
        }
        self.serve_events();
        self.check()
    }

    /// Serves what has queued up: failed records, errors and log lines.
    fn serve_events(&self) {
        let mut left = self.0.in_flight_count();
        while left > 0 {
            self.0.poll(Duration::ZERO);
            left = if self.0.in_flight_count() < left { self.0.in_flight_count() } else { 0 };
        }
    }

    fn explain(&self, doing: &str, error: &KafkaError) -> Failure {
        self.serve_events();
        let delivery = self.0.context().heard().delivery.take();
        delivery.unwrap_or_else(|| self.0.context().explain(doing, error))
    }
}

/// A transactional producer. Making one fences any other of its id, and settles that one's last transaction.
///
/// It is spent after an abort. librdkafka gives the sequence numbers of the records that it purged to the next
/// ones, and a broker that did get the former drops the latter as repeats, with no error.
pub struct Transactor(Publisher, AtomicBool);

/// Readers see all that is sent through this, or none of it.
pub struct Transaction<'a>(&'a Publisher);

impl<'a> std::ops::Deref for Transaction<'a> {
    type Target = Publisher;

    fn deref(&self) -> &'a Publisher {
        self.0
    }
}

impl Transaction<'_> {
    /// Fails if the group has moved on without this member. Meanwhile librdkafka adds the partitions of the
    /// queued records to the transaction.
    pub(super) fn send_offsets(
        &self,
        offsets: &TopicPartitionList,
        group: &ConsumerGroupMetadata,
    ) -> Result<()> {
        let sent = persist(|| self.0.0.send_offsets_to_transaction(offsets, group, TIMEOUT));
        sent.map_err(|error| self.explain("commit offsets", &error))
    }
}

impl Transactor {
    pub fn new(kafka: &Kafka, id: &str) -> Result<Self> {
        let publisher = Publisher::with_id(kafka, Some(id))?;
        let connected = publisher.0.client().fetch_metadata(Some(OWNERS_TOPIC), TIMEOUT);
        let begun = connected.and_then(|_| {
            // That first connection is dropped at once. With none, the search for the coordinator would first
            // wait half a second, so this asks a question that only a named broker can answer.
            let _ = publisher.0.client().fetch_watermarks(OWNERS_TOPIC, 0, Duration::from_millis(250));
            publisher.0.init_transactions(2 * TIMEOUT)
        });
        begun.map_err(|error| publisher.explain("begin transactions", &error))?;
        Ok(Self(publisher, AtomicBool::new(false)))
    }

    pub(super) fn is_spent(&self) -> bool {
        self.1.load(Ordering::Relaxed)
    }

    /// Commits what `body` sends. After an error it is unknown whether that happened.
    pub fn transact(&self, body: impl FnOnce(&Transaction<'_>) -> Result<()>) -> Result<Outcome> {
        if self.1.swap(true, Ordering::Relaxed) {
            return Err(Failure::Transient("the last transaction did not commit".to_owned()));
        }
        let Publisher(producer) = &self.0;
        producer.begin_transaction().map_err(|error| self.0.explain("begin a transaction", &error))?;
        let failure = match body(&Transaction(&self.0)).and_then(|()| self.0.flush()) {
            Err(failure) => failure,
            Ok(()) => match persist(|| producer.commit_transaction(TIMEOUT)) {
                Ok(()) => {
                    self.1.store(false, Ordering::Relaxed);
                    return Ok(Outcome::Committed);
                }
                Err(KafkaError::Transaction(error)) if error.txn_requires_abort() => {
                    self.0.explain("commit", &KafkaError::Transaction(error))
                }
                Err(error) => return Err(self.0.explain("commit", &error)),
            },
        };
        match (self.abort(), failure) {
            (Ok(()), Failure::Transient(reason)) => {
                tracing::info!("a transaction was aborted: {reason}");
                Ok(Outcome::Aborted)
            }
            (_, failure) => Err(failure),
        }
    }

    /// Writes these records to their topics, all or none.
    pub fn write(&self, topics: &[(&str, &Buffer)]) -> Result<()> {
        match self.transact(|transaction| transaction.write(topics.iter().copied()))? {
            Outcome::Committed => Ok(()),
            Outcome::Aborted => Err(Failure::Transient("Kafka aborted the transaction".to_owned())),
        }
    }

    /// An abort waits for the reports of the records that it purges, and does not serve them itself.
    fn abort(&self) -> KafkaResult<()> {
        let aborted = persist(|| {
            self.0.serve_events();
            self.0.0.abort_transaction(Duration::from_millis(200))
        });
        self.0.serve_events();
        self.0.0.context().heard().delivery = None;
        aborted
    }
}

/// Repeats a call for as long as librdkafka says that it may yet succeed.
fn persist(call: impl Fn() -> KafkaResult<()>) -> KafkaResult<()> {
    let began = Instant::now();
    loop {
        match call() {
            Err(KafkaError::Transaction(error))
                if error.is_retriable() && began.elapsed() < TRANSACTION_PATIENCE =>
            {
                std::thread::sleep(Duration::from_millis(5));
            }
            result => return result,
        }
    }
}
