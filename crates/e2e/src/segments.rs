//! Transactions as a broker's log files show them. No client is told where one begins and ends.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use crate::PrivateKafka;

// Places in a record batch: https://kafka.apache.org/documentation/#recordbatch
const LENGTH: usize = 8;
const AFTER_LENGTH: usize = 12;
const FLAGS: usize = 22;
const LAST_TIMESTAMP: usize = 35;
const PRODUCER: usize = 43;
/// In a marker's one record, past five one-byte fields and the key's version: 0 for abort, 1 for commit.
const MARKER_TYPE: usize = 61 + 5 + 3;
const IS_TRANSACTIONAL: u8 = 1 << 4;
const IS_MARKER: u8 = 1 << 5;

/// What one ended transaction wrote to one partition.
#[derive(Clone, Debug, Default)]
pub struct Transaction {
    pub bytes: usize,
    pub batches: usize,
    /// The timestamp of its first batch.
    pub began_ms: i64,
    /// When the broker wrote its marker.
    pub ended_ms: i64,
    pub committed: bool,
}

impl PrivateKafka {
    /// The size of a broker's replicas of a topic, uncommitted records included. It asks no server.
    pub fn bytes_on_disk(&self, broker: usize, topic: &str) -> u64 {
        let files = self.replicas(broker, topic).flat_map(|replica| segments(&replica));
        files.flat_map(std::fs::metadata).map(|file| file.len()).sum()
    }

    /// Every transaction in a broker's replicas of a topic, once for each partition that it wrote to.
    pub fn transactions(&self, broker: usize, topic: &str) -> Vec<Transaction> {
        let read = |replica: PathBuf| {
            let files = segments(&replica).into_iter().flat_map(std::fs::read);
            transactions(&files.collect::<Vec<_>>().concat())
        };
        self.replicas(broker, topic).flat_map(read).collect()
    }

    fn replicas(&self, broker: usize, topic: &str) -> impl Iterator<Item = PathBuf> {
        let data = self.data_folder(broker);
        (0..).map(move |partition| data.join(format!("{topic}-{partition}"))).take_while(|it| it.is_dir())
    }
}

fn segments(replica: &Path) -> Vec<PathBuf> {
    let files = std::fs::read_dir(replica).into_iter().flatten().flatten().map(|entry| entry.path());
    let mut segments = Vec::from_iter(files.filter(|file| file.extension().is_some_and(|it| it == "log")));
    segments.sort();
    segments
}

fn transactions(mut log: &[u8]) -> Vec<Transaction> {
    let (mut open, mut ended) = (BTreeMap::<i64, Transaction>::new(), Vec::new());
    // The broker may be writing the last batch.
    while let Some((batch, rest)) = first_batch(log) {
        log = rest;
        let number = |at: usize| i64::from_be_bytes(batch[at..at + 8].try_into().expect("eight bytes"));
        let (producer, time) = (number(PRODUCER), number(LAST_TIMESTAMP));
        if batch[FLAGS] & IS_MARKER != 0 {
            let committed = batch[MARKER_TYPE] == 1;
            ended.extend(open.remove(&producer).map(|it| Transaction { ended_ms: time, committed, ..it }));
        } else if batch[FLAGS] & IS_TRANSACTIONAL != 0 {
            let transaction =
                open.entry(producer).or_insert(Transaction { began_ms: time, ..Default::default() });
            transaction.bytes += batch.len();
            transaction.batches += 1;
        }
    }
    ended
}

fn first_batch(log: &[u8]) -> Option<(&[u8], &[u8])> {
    let length = u32::from_be_bytes(log.get(LENGTH..AFTER_LENGTH)?.try_into().ok()?);
    log.split_at_checked(AFTER_LENGTH + length as usize)
}
