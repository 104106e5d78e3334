//! What a step needs of Kafka.

use std::collections::BTreeMap;
use std::sync::Arc;

use tidemark_core::EventTime;

use super::commit::{Commit, Position};
use crate::failure::Result;
use crate::records::{Fetched, Offset, Partition};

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

    fn subscribe(&self, topics: &[String]) -> Result<()>;

    /// A change to answer with [`read`](Self::read). Losing partitions unasked is a transient failure.
    fn rebalance(&self) -> Result<Option<Rebalance>>;

    /// Answers a rebalance: stops all reading, then reads these, none of them paused.
    fn read(&self, starts: &[(Partition, Offset)]) -> Result<()>;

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
