//! Commits that are too large for one batch a partition, and so go out in several rounds.

use std::ops::RangeInclusive;
use std::time::{Duration, Instant};
use std::{fmt, thread};

use tidemark_e2e::{Sandbox, Transaction};

use super::cluster::{BROKERS, Cluster};
use super::feeder::Feeder;

/// What the two steps of the first job write a burst to.
const TOPICS: [&str; 2] = ["clean_events.shuffle", "clean_events"];
/// A batch is smaller than this.
const BATCH_BYTES: usize = 1_000_000;
/// The job may be held up by an earlier fault.
const LONGEST_WAIT: Duration = Duration::from_secs(8);

/// Sends a burst, and gives what is to be called until it says that ClickHouse has all of it.
pub fn send_burst<'a>(feeder: &'a Feeder<'_>) -> impl FnMut() -> bool + use<'a> {
    let (ids, clickhouse) = (feeder.traffic().queue_burst(), &feeder.sandbox.clickhouse);
    let stored = format!("SELECT count() FROM ad_events_raw WHERE event_id IN ('{}')", ids.join("', '"));
    let mut asked = Instant::now();
    move || {
        if asked.elapsed() < Duration::from_secs(1) {
            return false;
        }
        asked = Instant::now();
        clickhouse.try_query(&stored) == Ok(ids.len().to_string())
    }
}

/// Sends a burst, and returns as a commit begins to write it to one of the topics.
pub fn send_until_first_batch(cluster: &Cluster, feeder: &Feeder<'_>, to_shuffle: bool) {
    let topic = feeder.sandbox.topic(TOPICS[usize::from(!to_shuffle)]);
    let sizes = || (1..=BROKERS).map(|broker| cluster.kafka.bytes_on_disk(broker, &topic));
    let (before, start) = (Vec::from_iter(sizes()), Instant::now());
    feeder.traffic().queue_burst();
    let has_grown = || sizes().zip(&before).any(|(now, before)| now > before + BATCH_BYTES as u64);
    while !has_grown() && start.elapsed() < LONGEST_WAIT {
        thread::sleep(Duration::from_millis(3));
    }
}

/// How often one transaction wrote more than a batch to one partition, by the brokers' own files.
pub struct LargeCommits {
    committed: usize,
    aborted: usize,
    /// Those of either kind that were open while a fault was in force.
    hit: usize,
}

impl LargeCommits {
    pub fn count(cluster: &Cluster, sandbox: &Sandbox, faults: &[RangeInclusive<i64>]) -> Self {
        let all = TOPICS.iter().flat_map(|topic| cluster.kafka.transactions(1, &sandbox.topic(topic)));
        let large = Vec::from_iter(all.filter(|it| it.bytes > BATCH_BYTES && it.batches > 1));
        let is_hit = |it: &&Transaction| {
            faults.iter().any(|fault| it.began_ms <= *fault.end() && *fault.start() <= it.ended_ms)
        };
        let committed = large.iter().filter(|it| it.committed).count();
        Self { committed, aborted: large.len() - committed, hit: large.iter().filter(is_hit).count() }
    }

    pub fn are_enough(&self) -> bool {
        self.committed > 0 && self.hit > 0
    }
}

impl fmt::Display for LargeCommits {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { committed, aborted, hit } = self;
        write!(
            out,
            "over 1 MB to a partition: {committed} committed, {aborted} aborted, {hit} open during a fault"
        )
    }
}
