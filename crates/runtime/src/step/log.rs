//! What a step needs of Kafka.

use std::collections::BTreeMap;
use std::sync::Arc;

use tidemark_core::EventTime;

use super::commit::{Commit, Position};
use super::history::{Found, LastRecord, TopicId};
use crate::failure::Result;
use crate::records::{Fetched, Offset, Partition};
use crate::topics::MAX_TOPIC_RECORD_BYTES;

pub(crate) type Table = BTreeMap<Vec<u8>, Vec<u8>>;

pub(crate) type Take<'a> = dyn FnMut(&Partition, Fetched<'_>) -> Result<()> + 'a;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Seek {
    First,
    /// Past every record, those of open transactions too.
    End,
    /// The first record whose timestamp is not before this, or else the end.
    Time(EventTime),
}

/// Where to read a partition from.
#[derive(Clone, Debug)]
pub(crate) struct Start {
    pub partition: Partition,
    pub offset: Offset,
    /// That of the record before the offset. Reading fails if a later leader lacks that record.
    pub leader_epoch: Option<i32>,
}

impl Start {
    pub fn at(partition: &Partition, offset: Offset) -> Self {
        Self { partition: partition.clone(), offset, leader_epoch: None }
    }
}

/// The most bytes of key and value that a record can have, on each topic that a step writes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct RecordLimits {
    pub output: usize,
    pub dead_letters: usize,
    pub late_events: usize,
    pub shuffle: usize,
    pub state: usize,
}

impl RecordLimits {
    pub const USUAL: Self = Self::all(MAX_TOPIC_RECORD_BYTES);

    pub const fn all(bytes: usize) -> Self {
        Self { output: bytes, dead_letters: bytes, late_events: bytes, shuffle: bytes, state: bytes }
    }
}

#[derive(Debug)]
pub(crate) enum Rebalance {
    Assigned(Vec<Partition>),
    Revoked(Vec<Partition>),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outcome {
    Committed,
    /// Nothing of it will ever be seen, so it may be tried again.
    Aborted,
}

/// One member of a consumer group, with its transactional producer.
pub(crate) trait Log {
    fn now(&self) -> EventTime;

    fn topic_names(&self) -> Result<Vec<String>>;

    fn partitions(&self, topic: &str) -> Result<Vec<Partition>>;

    fn offsets(&self, partitions: &[Partition], seek: Seek) -> Result<Vec<Offset>>;

    /// The id of each of these topics that exists, asked for now.
    fn topic_ids(&self, topics: &[&str]) -> Result<BTreeMap<String, Option<TopicId>>>;

    /// The id that a topic had when the pipeline was upgraded from format 1.
    fn upgraded_id(&self, topic: &str) -> Option<TopicId>;

    /// Each partition as it is now, and whether the last record that was read from it is still there.
    fn inspect(&self, partitions: &[(Partition, Option<LastRecord>)]) -> Result<Vec<Found>>;

    fn limits(&self) -> RecordLimits;

    /// Whether a broker has lately held this client back for going over a quota.
    fn is_throttled(&self) -> bool;

    /// The ends that a reader can reach now: at the first open transaction, if there is one.
    fn stable_ends(&self, partitions: &[Partition]) -> Result<Vec<Offset>>;

    /// The end as the last fetch saw it. Costs no request.
    fn known_end(&self, partition: &Partition) -> Option<Offset>;

    /// The group's positions. Waits for any transaction that holds one of them.
    fn committed(&self, partitions: &[Partition]) -> Result<Vec<Option<Position>>>;

    /// As [`committed`](Self::committed), but gives nothing rather than wait.
    fn glance(&self, partitions: &[Partition]) -> Option<Vec<Option<Position>>>;

    /// The last value of each key of a compacted partition. Waits for the transactions that are open on it.
    fn table(&self, partition: &Partition) -> Result<Table>;

    /// As [`table`](Self::table), but it may leave out all that was written before the last values of `keys`.
    fn recent(&self, partition: &Partition, keys: &[&[u8]]) -> Result<Table>;

    fn subscribe(&self, topics: &[String]) -> Result<()>;

    /// A change to answer with [`read`](Self::read). Losing partitions unasked is a transient failure.
    fn rebalance(&self) -> Result<Option<Rebalance>>;

    /// Answers a rebalance: stops all reading, then reads these, none of them paused.
    fn read(&self, starts: &[Start]) -> Result<()>;

    /// Only for a partition that has given a record since [`read`](Self::read): librdkafka drops what it has
    /// fetched ahead, and can go back only to a record that it has handed out.
    fn set_paused(&self, partition: &Partition, paused: bool) -> Result<()>;

    /// Hands over at most `most` waiting records, and says whether there was anything.
    fn fetch(&self, most: usize, take: &mut Take<'_>) -> Result<bool>;

    /// If it `overlaps`, it may return before it is over, and [`outcome`](Self::outcome) then tells the rest.
    /// No other commit may begin until then.
    fn commit(&self, commit: &Arc<Commit>, overlaps: bool) -> Result<Option<Outcome>>;

    /// How the overlapping commit ended, once it has.
    fn outcome(&self, waits: bool) -> Result<Option<Outcome>>;
}
