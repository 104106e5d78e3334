//! How the benchmark's two binaries read a topic.
//!
//! This must never name a Tidemark crate or mimalloc: either would link mimalloc into
//! `tidemark-bench-poll`, which stands for an ordinary rdkafka program.

use std::time::Duration;

use anyhow::ensure;
use rdkafka::consumer::{BaseConsumer, Consumer};
use rdkafka::error::KafkaError;
use rdkafka::message::BorrowedMessage;
use rdkafka::{ClientConfig, Offset, TopicPartitionList};

pub const PATIENCE: Duration = Duration::from_secs(60);

pub fn client(brokers: &str) -> ClientConfig {
    let mut config = ClientConfig::new();
    config.set("bootstrap.servers", brokers);
    config
}

/// Reads a topic's committed records from its start.
pub struct Reader {
    pub consumer: BaseConsumer,
    pub partitions: usize,
}

impl Reader {
    pub fn open(brokers: &str, topic: &str, settings: &[(&str, &str)]) -> anyhow::Result<Self> {
        let mut config = client(brokers);
        config
            .set("group.id", "bench")
            .set("enable.auto.commit", "false")
            .set("enable.auto.offset.store", "false")
            .set("enable.partition.eof", "true")
            .set("isolation.level", "read_committed")
            // The default stalls a fast reader for a second at a time.
            .set("fetch.queue.backoff.ms", "5")
            // A fetch on a finished partition would hold up the others on its connection.
            .set("fetch.wait.max.ms", "10");
        for (name, value) in settings {
            config.set(*name, *value);
        }
        let consumer: BaseConsumer = config.create()?;
        let metadata = consumer.fetch_metadata(Some(topic), PATIENCE)?;
        let mut assignment = TopicPartitionList::new();
        for partition in metadata.topics().iter().flat_map(|topic| topic.partitions()) {
            assignment.add_partition_offset(topic, partition.id(), Offset::Beginning)?;
        }
        ensure!(assignment.count() > 0, "there is no topic {topic}");
        consumer.assign(&assignment)?;
        Ok(Self { consumer, partitions: assignment.count() })
    }

    /// Polls to the end of a topic that nothing writes to any more.
    pub fn each(&self, mut visit: impl FnMut(&BorrowedMessage) -> anyhow::Result<()>) -> anyhow::Result<()> {
        let mut ended = std::collections::HashSet::new();
        while ended.len() < self.partitions {
            match self.consumer.poll(Duration::from_millis(100)) {
                Some(Ok(record)) => visit(&record)?,
                Some(Err(KafkaError::PartitionEOF(partition))) => drop(ended.insert(partition)),
                Some(Err(error)) => return Err(error.into()),
                None => {}
            }
        }
        Ok(())
    }
}
