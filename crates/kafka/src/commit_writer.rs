//! Writes a step's commits. It can do so on another thread, while the step goes on.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tidemark_engine::commit::Commit;
use tidemark_engine::failure::{Failure, Result};
use tidemark_engine::log::{Outcome, RecordLimits, Seek};
use tidemark_engine::records::{Outgoing, Partition};
use tidemark_engine::topics::JobTopics;

use crate::cluster::Cluster;
use crate::limits::BATCH_BYTES;
use crate::produce::{Publisher, Transactor};
use crate::ticket::GroupOffsets;

/// How long the list of the output's partitions is trusted.
const LIST_LIFE: Duration = Duration::from_secs(1);

/// The most partitions that one commit's rows with no key are spread over.
const MAX_SPREAD: usize = 4;

/// A producer has four threads and its own connections, so one that is seldom needed is closed after this long.
const IDLE: Duration = Duration::from_secs(3);

pub(crate) struct CommitWriter {
    transactor: Option<Transactor>,
    last_used: Instant,
    /// The transactional id, for the new producer that is needed after an abort. If another copy has the id by
    /// then, the group refuses this one's commits.
    id: String,
    pub sender: RecordSender,
    /// The topics' limits when the step started. The step makes its records to fit them.
    pub limits: RecordLimits,
}

impl CommitWriter {
    pub fn new(cluster: &Arc<Cluster>, topics: &JobTopics, id: String) -> Result<Self> {
        let sender =
            RecordSender { cluster: Arc::clone(cluster), topics: topics.clone(), output: None, spread: 0 };
        let transactor = Transactor::new(&cluster.kafka, &id)?;
        let limits = record_limits(transactor.publisher(), topics)?;
        Ok(Self { transactor: Some(transactor), last_used: Instant::now(), id, sender, limits })
    }

    pub fn close_if_idle(&mut self) {
        self.transactor.take_if(|_| self.last_used.elapsed() > IDLE);
    }

    /// Replaces a producer that has aborted or was closed.
    pub fn renew(&mut self) -> Result<()> {
        if self.transactor.as_ref().is_none_or(Transactor::is_spent) {
            let transactor = self.transactor.insert(Transactor::new(&self.sender.cluster.kafka, &self.id)?);
            if record_limits(transactor.publisher(), &self.sender.topics)? != self.limits {
                return Err(Failure::Transient("a topic's max.message.bytes has changed".to_owned()));
            }
        }
        self.last_used = Instant::now();
        Ok(())
    }

    /// Call [`renew`](Self::renew) first.
    pub fn write(&mut self, commit: &Commit, offsets: Vec<GroupOffsets>) -> Result<Outcome> {
        let Some(transactor) = &self.transactor else { return Ok(Outcome::Aborted) };
        let outcome = transactor.transact(|transaction| {
            self.sender.send(commit, transaction)?;
            transaction.send_offsets(offsets)
        });
        self.last_used = Instant::now();
        outcome
    }
}

fn record_limits(publisher: &Publisher, topics: &JobTopics) -> Result<RecordLimits> {
    let JobTopics { dead_letters, late_events, shuffle, state, progress, offsets, .. } = topics;
    let written =
        [dead_letters, late_events, shuffle, state, progress, offsets].into_iter().chain(&topics.output);
    publisher.look_up_limits(&Vec::from_iter(written.map(String::as_str).collect::<BTreeSet<_>>()))?;
    Ok(RecordLimits {
        output: publisher.max_record_bytes(topics.output.as_ref().unwrap_or(dead_letters))?,
        dead_letters: publisher.max_record_bytes(dead_letters)?,
        late_events: publisher.max_record_bytes(late_events)?,
        shuffle: publisher.max_record_bytes(shuffle)?,
        state: publisher.max_record_bytes(state)?,
    })
}

pub(crate) struct RecordSender {
    cluster: Arc<Cluster>,
    topics: JobTopics,
    output: Option<(Vec<Partition>, Instant)>,
    /// How many partitions rows have been spread over so far, so that all take turns.
    spread: usize,
}

impl RecordSender {
    /// Sends all of a commit but its offsets.
    pub fn send(&mut self, commit: &Commit, publisher: &Publisher) -> Result<()> {
        let mut batches = publisher.batches(commit.records(&self.topics))?;
        let Some(topic) = &self.topics.output else { return publisher.write(batches) };
        let full_batches = commit.rows.bytes() / BATCH_BYTES;
        if commit.progress.is_none() && full_batches < 2 {
            return publisher.write(batches);
        }
        let (partitions, _) = match &mut self.output {
            Some(listed) if listed.1.elapsed() <= LIST_LIFE => listed,
            stale => stale.insert((self.cluster.partitions(topic)?, Instant::now())),
        };
        if full_batches >= 2 {
            let count = full_batches.min(partitions.len()).min(MAX_SPREAD);
            let next = partitions.iter().cycle().skip(self.spread % partitions.len().max(1)).take(count);
            batches.spread(topic, &Vec::from_iter(next.map(|partition| partition.index)));
            self.spread = self.spread.wrapping_add(count);
        }
        publisher.write(batches)?;
        let Some(watermarks) = &commit.progress else { return Ok(()) };
        publisher.flush()?;
        // The ends are at or past every row written so far, in this transaction or an earlier one.
        let record = watermarks.to_progress_record(&self.cluster.offsets(partitions, Seek::End)?);
        publisher.send(
            &self.topics.progress,
            Outgoing { partition: Some(0), value: Some(&record), ..Outgoing::default() },
        )
    }
}
