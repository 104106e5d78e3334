//! Sends a commit's records in rounds, with at most one batch for each partition in a round.
//!
//! librdkafka keeps one request in flight for a partition, and spins while a second batch waits behind it. A round
//! is also small enough to stay in the processor's cache from its copy to its checksum.

use std::collections::BTreeSet;

use tidemark_engine::records::{Buffer, Outgoing};

/// The framing and header of a record. Counting it also keeps a batch under `batch.num.messages`.
pub(crate) const RECORD_BYTES: usize = 64;

/// The records for one partition, or for all those that keys decide on.
struct PartitionRecords<'a> {
    topic: &'a str,
    partition: Option<i32>,
    buffer: &'a Buffer,
    next: usize,
    batch_bytes: usize,
}

pub(crate) struct ProduceBatches<'a>(Vec<PartitionRecords<'a>>);

impl<'a> ProduceBatches<'a> {
    /// Takes each topic with its records and the size of its batches.
    pub fn new(topics: impl IntoIterator<Item = (&'a str, &'a Buffer, usize)>) -> Self {
        let partitions_of_topics = topics.into_iter().flat_map(|(topic, buffer, batch_bytes)| {
            let mut partitions = BTreeSet::new();
            partitions.extend(buffer.iter().map(|record| record.partition));
            partitions.into_iter().map(move |partition| PartitionRecords {
                topic,
                partition,
                buffer,
                next: 0,
                batch_bytes,
            })
        });
        Self(partitions_of_topics.collect())
    }

    pub fn is_done(&self) -> bool {
        self.0.is_empty()
    }

    /// Sends the next batch of each partition. Each partition's records keep their order.
    pub fn send_round<E>(
        &mut self,
        mut send: impl FnMut(&str, Outgoing<'_>) -> Result<(), E>,
    ) -> Result<(), E> {
        for records in &mut self.0 {
            let mut bytes = 0;
            while let Some(record) = records.buffer.get(records.next) {
                if record.partition == records.partition {
                    let size = RECORD_BYTES + record.bytes();
                    if bytes > 0 && bytes + size > records.batch_bytes {
                        break;
                    }
                    bytes += size;
                    send(records.topic, record)?;
                }
                records.next += 1;
            }
        }
        self.0.retain(|records| records.buffer.get(records.next).is_some());
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const BATCH_BYTES: usize = 9000;

    #[test]
    fn every_record_goes_once_in_its_partitions_order() {
        let (mut buffer, third) = (Buffer::default(), BATCH_BYTES / 3);
        let records =
            [(Some(1), third), (None, 1), (Some(1), third), (Some(1), third), (Some(0), 2 * BATCH_BYTES)];
        for (number, (partition, size)) in (0..).zip(records) {
            buffer.push(Outgoing {
                partition,
                key: Some(&[number]),
                value: Some(&vec![0; size]),
                stamp: None,
            });
        }
        let (mut batches, mut sent) = (ProduceBatches::new([("t", &buffer, BATCH_BYTES)]), Vec::new());
        while !batches.is_done() {
            let mut round = Vec::new();
            let keep = |_: &str, record: Outgoing<'_>| record.key.map(|key| round.push(key[0])).ok_or(());
            batches.send_round(keep).unwrap();
            sent.push(round);
        }
        assert_eq!(sent, [vec![1, 4, 0, 2], vec![3]]);
    }
}
