//! Cuts a commit's records into waves of at most one batch for each partition.
//!
//! librdkafka keeps one request in flight for a partition, and spins while a second batch waits behind it.
//! A wave also stays in the processor's cache from its copy to its checksum.

use std::collections::BTreeSet;

use crate::records::{Buffer, Outgoing};

/// The framing and header of a record. It also keeps a wave under `batch.num.messages`.
pub(super) const RECORD_BYTES: usize = 64;

/// The records for one partition, or for all those that keys decide on.
struct Line<'a> {
    topic: &'a str,
    partition: Option<i32>,
    buffer: &'a Buffer,
    next: usize,
    batch_bytes: usize,
}

pub(super) struct Waves<'a>(Vec<Line<'a>>);

impl<'a> Waves<'a> {
    /// Takes each topic with its records and the size of its batches.
    pub fn new(topics: impl IntoIterator<Item = (&'a str, &'a Buffer, usize)>) -> Self {
        let lines = topics.into_iter().flat_map(|(topic, buffer, batch_bytes)| {
            let mut partitions = BTreeSet::new();
            partitions.extend(buffer.iter().map(|record| record.partition));
            partitions.into_iter().map(move |partition| Line {
                topic,
                partition,
                buffer,
                next: 0,
                batch_bytes,
            })
        });
        Self(lines.collect())
    }

    pub fn is_done(&self) -> bool {
        self.0.is_empty()
    }

    /// Each partition's records keep their order.
    pub fn send_next<E>(
        &mut self,
        mut send: impl FnMut(&str, Outgoing<'_>) -> Result<(), E>,
    ) -> Result<(), E> {
        for line in &mut self.0 {
            let mut bytes = 0;
            while let Some(record) = line.buffer.get(line.next) {
                if record.partition == line.partition {
                    let size = RECORD_BYTES + record.bytes();
                    if bytes > 0 && bytes + size > line.batch_bytes {
                        break;
                    }
                    bytes += size;
                    send(line.topic, record)?;
                }
                line.next += 1;
            }
        }
        self.0.retain(|line| line.buffer.get(line.next).is_some());
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const WAVE_BYTES: usize = 9000;

    #[test]
    fn every_record_goes_once_in_its_partitions_order() {
        let (mut buffer, third) = (Buffer::default(), WAVE_BYTES / 3);
        let records =
            [(Some(1), third), (None, 1), (Some(1), third), (Some(1), third), (Some(0), 2 * WAVE_BYTES)];
        for (number, (partition, size)) in (0..).zip(records) {
            buffer.push(Outgoing {
                partition,
                key: Some(&[number]),
                value: Some(&vec![0; size]),
                stamp: None,
            });
        }
        let (mut waves, mut sent) = (Waves::new([("t", &buffer, WAVE_BYTES)]), Vec::new());
        while !waves.is_done() {
            let mut wave = Vec::new();
            let keep = |_: &str, record: Outgoing<'_>| record.key.map(|key| wave.push(key[0])).ok_or(());
            waves.send_next(keep).unwrap();
            sent.push(wave);
        }
        assert_eq!(sent, [vec![1, 4, 0, 2], vec![3]]);
    }
}
