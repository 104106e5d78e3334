//! Sends a commit's records in rounds, with at most one batch for each partition in a round.
//!
//! librdkafka keeps one request in flight for a partition, and spins while a second batch waits behind it. A round
//! is also small enough to stay in the processor's cache from its copy to its checksum.

use std::collections::BTreeSet;
use std::ops::Range;

use tidemark_engine::records::{Buffer, Outgoing, Records};

/// The framing and header of a record. Counting it also keeps a batch under `batch.num.messages`.
pub(crate) const RECORD_BYTES: usize = 64;

/// The records for one partition, or for all those that keys decide on.
struct PartitionRecords<'a> {
    topic: &'a str,
    partition: Option<i32>,
    buffer: &'a Buffer,
    /// The indices in `buffer` that are left.
    left: Range<usize>,
    /// Where they go, if neither they nor their keys say.
    chosen: Option<i32>,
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
                left: 0..buffer.count(),
                chosen: None,
                batch_bytes,
            })
        });
        Self(partitions_of_topics.collect())
    }

    /// Shares a topic's records out among these partitions, if none has a key. librdkafka would send them to one
    /// partition at a time, and wait while the broker checks each batch.
    pub fn spread(&mut self, topic: &str, partitions: &[i32]) {
        let is_free = |record: Outgoing<'_>| record.key.is_none() && record.partition.is_none();
        let found = self.0.iter().position(|it| it.topic == topic && it.buffer.iter().all(is_free));
        let Some(whole) = found.filter(|_| !partitions.is_empty()).map(|at| self.0.remove(at)) else {
            return;
        };
        let border = |share: usize| whole.left.end * share / partitions.len();
        self.0.extend(partitions.iter().enumerate().map(|(share, partition)| PartitionRecords {
            left: border(share)..border(share + 1),
            chosen: Some(*partition),
            ..whole
        }));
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
            while let Some(record) = records.left.clone().next().and_then(|next| records.buffer.get(next)) {
                if record.partition == records.partition {
                    let size = RECORD_BYTES + record.bytes();
                    if bytes > 0 && bytes + size > records.batch_bytes {
                        break;
                    }
                    bytes += size;
                    send(
                        records.topic,
                        Outgoing { partition: record.partition.or(records.chosen), ..record },
                    )?;
                }
                records.left.start += 1;
            }
        }
        self.0.retain(|records| !records.left.is_empty());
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

    #[test]
    fn only_records_with_no_key_are_spread() {
        let sent = |last_key: Option<&[u8]>| {
            let (mut buffer, mut sent) = (Buffer::default(), Vec::new());
            for number in 0..5 {
                let key = last_key.filter(|_| number == 4);
                buffer.push(Outgoing { key, value: Some(&[number]), ..Outgoing::default() });
            }
            let mut batches = ProduceBatches::new([("t", &buffer, BATCH_BYTES)]);
            batches.spread("t", &[7, 0]);
            let keep = |_: &str, it: Outgoing<'_>| {
                it.value.map(|value| sent.push((value[0], it.partition))).ok_or(())
            };
            batches.send_round(keep).unwrap();
            assert!(batches.is_done());
            sent
        };
        assert_eq!(sent(None), [(0, 7), (1, 7), (2, 0), (3, 0), (4, 0)].map(|(n, to)| (n, Some(to))));
        assert_eq!(sent(Some(b"k")), [0, 1, 2, 3, 4].map(|n| (n, None)));
    }
}
