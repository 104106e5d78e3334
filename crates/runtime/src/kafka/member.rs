//! A step's consumer and producer: the [`Log`] that is really Kafka.

use std::cell::{Cell, RefCell};
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use rdkafka::TopicPartitionList;
use rdkafka::consumer::{CommitMode, Consumer};
use tidemark_core::EventTime;

use super::cluster::{committed, list_offsets};
use super::reader::list_of;
use super::{Cluster, Outcome, Publisher, Reader, Seek, TRANSACTION_PATIENCE, Transactor, config};
use crate::failure::{Failure, Result};
use crate::records::{Offset, Outgoing, Partition};
use crate::step::StepPlan;
use crate::step::commit::{Commit, Position};
use crate::step::log::{Log, Rebalance, Table, Take};
use crate::topics::JobTopics;

enum Writer {
    /// With its id, for the producer that follows an abort. The group's fence makes that safe.
    Transactional(RefCell<Transactor>, String),
    /// Only in debug builds, to show that the tests notice what transactions prevent.
    Unprotected(Publisher),
}

pub(crate) struct Member {
    cluster: Arc<Cluster>,
    topics: JobTopics,
    reader: Reader,
    writer: Writer,
    output: RefCell<(Vec<Partition>, Instant)>,
    is_revoking: Cell<bool>,
}

impl Member {
    pub fn connect(cluster: &Arc<Cluster>, plan: &StepPlan, instance: &str) -> Result<Self> {
        let kafka = &cluster.kafka;
        let reader = Reader::with_config(&config::consumer(
            kafka,
            plan.group(),
            Some(instance),
            plan.finish.is_some(),
        ))?;
        let writer =
            if cfg!(debug_assertions) && std::env::var_os("TIDEMARK_UNSAFE_NO_TRANSACTIONS").is_some() {
                Writer::Unprotected(Publisher::new(kafka)?)
            } else {
                let id = format!("{}.{}.{instance}", plan.topics.prefix, plan.name());
                Writer::Transactional(Transactor::new(kafka, &id)?.into(), id)
            };
        Ok(Self {
            cluster: Arc::clone(cluster),
            topics: plan.topics.clone(),
            reader,
            writer,
            output: (Vec::new(), Instant::now()).into(),
            is_revoking: false.into(),
        })
    }

    /// Hands the partitions to the other copies now. A member that only closes keeps them until its session ends.
    pub fn leave(&self) {
        let consumer = &self.reader.consumer;
        consumer.context().is_closing.store(true, Ordering::Relaxed);
        consumer.unsubscribe();
        let began = Instant::now();
        while began.elapsed() < Duration::from_secs(2) && self.is_member() {
            consumer.poll(Duration::from_millis(2));
        }
    }

    fn is_member(&self) -> bool {
        // SAFETY: the client is alive, and the string that it returns is ours to read and free.
        unsafe {
            let client = self.reader.consumer.client().native_ptr();
            let id = rdkafka::bindings::rd_kafka_memberid(client);
            let is_member = !id.is_null() && *id != 0;
            rdkafka::bindings::rd_kafka_mem_free(client, id.cast());
            is_member
        }
    }

    /// Why the group cannot be reached, if librdkafka has said so since the last call.
    pub fn take_trouble(&self) -> Option<String> {
        self.reader.consumer.context().heard().connection.take()
    }

    fn send(&self, commit: &Commit, publisher: &Publisher) -> Result<()> {
        for (topic, buffer) in commit.records(&self.topics) {
            publisher.send_all(topic, buffer)?;
        }
        let (Some(marks), Some(topic)) = (&commit.progress, &self.topics.output) else { return Ok(()) };
        // The ends are at or past every row written so far, in this transaction or an earlier one.
        publisher.flush()?;
        let (partitions, looked_up) = &mut *self.output.borrow_mut();
        if partitions.is_empty() || looked_up.elapsed() > Duration::from_secs(1) {
            (*partitions, *looked_up) = (self.cluster.partitions(topic)?, Instant::now());
        }
        let record = marks.to_progress(&self.cluster.offsets(partitions, Seek::End)?);
        publisher.send(
            &self.topics.progress,
            Outgoing { partition: Some(0), value: Some(&record), ..Outgoing::default() },
        )
    }

    /// The group refuses a member of a past generation here just as it does in a transaction.
    fn commit_offsets(&self, offsets: &TopicPartitionList) -> Result<Outcome> {
        match self
            .reader
            .consumer
            .commit(offsets, CommitMode::Sync)
            .map_err(|error| self.reader.explain("commit offsets", &error))
        {
            Ok(()) => Ok(Outcome::Committed),
            Err(Failure::Transient(_)) => Ok(Outcome::Aborted),
            Err(fatal) => Err(fatal),
        }
    }

    fn check_ownership(&self) -> Result<()> {
        match self.reader.consumer.assignment_lost() {
            true => Err(Failure::Transient(
                "the group gave this copy's partitions away while it was unresponsive".to_owned(),
            )),
            false => Ok(()),
        }
    }
}

impl Log for Member {
    fn now(&self) -> EventTime {
        crate::now()
    }

    fn topic_names(&self) -> Result<Vec<String>> {
        Ok(self.cluster.topics()?.into_keys().collect())
    }

    fn partitions(&self, topic: &str) -> Result<Vec<Partition>> {
        self.cluster.partitions(topic)
    }

    fn offsets(&self, partitions: &[Partition], seek: Seek) -> Result<Vec<Offset>> {
        self.cluster.offsets(partitions, seek)
    }

    fn stable_ends(&self, partitions: &[Partition]) -> Result<Vec<Offset>> {
        let found = list_offsets(&self.reader.consumer, partitions, Seek::End);
        let ends = found.map_err(|error| self.reader.explain("look up offsets", &error))?;
        ends.into_iter()
            .collect::<Option<_>>()
            .ok_or_else(|| Failure::Transient("a partition has no leader".to_owned()))
    }

    fn known_end(&self, partition: &Partition) -> Option<Offset> {
        self.reader.known_end(partition)
    }

    fn committed(&self, partitions: &[Partition]) -> Result<Vec<Option<Position>>> {
        committed(&self.reader.consumer, partitions, TRANSACTION_PATIENCE)
    }

    fn glance(&self, partitions: &[Partition]) -> Option<Vec<Option<Position>>> {
        committed(&self.reader.consumer, partitions, Duration::from_millis(100)).ok()
    }

    fn table(&self, partition: &Partition) -> Result<Table> {
        self.cluster.table(partition)
    }

    fn subscribe(&self, topics: &[String]) -> Result<()> {
        let topics: Vec<&str> = topics.iter().map(String::as_str).collect();
        self.reader.consumer.subscribe(&topics).map_err(|error| self.reader.explain("join the group", &error))
    }

    fn rebalance(&self) -> Result<Option<Rebalance>> {
        self.reader.serve_events()?;
        self.check_ownership()?;
        let rebalance = self.reader.consumer.context().heard().rebalance.take();
        self.is_revoking.set(matches!(rebalance, Some(Rebalance::Revoked(_))));
        Ok(rebalance)
    }

    fn read(&self, starts: &[(Partition, Offset)]) -> Result<()> {
        // An assign call after a revocation could be taken as the answer to the next rebalance.
        if self.is_revoking.get() { self.reader.stop_reading() } else { self.reader.read(starts) }
    }

    fn set_paused(&self, partition: &Partition, paused: bool) -> Result<()> {
        let (list, consumer) =
            (list_of([(partition, rdkafka::Offset::Invalid)].into_iter())?, &self.reader.consumer);
        let set = if paused { consumer.pause(&list) } else { consumer.resume(&list) };
        set.map_err(|error| self.reader.explain("pause or resume", &error))
    }

    fn fetch(&self, most: usize, take: &mut Take<'_>) -> Result<bool> {
        self.reader.fetch(most, take)
    }

    fn commit(&self, commit: &Commit) -> Result<Outcome> {
        self.check_ownership()?;
        let positions = commit.positions.iter();
        let offsets = list_of(
            positions.map(|(partition, position)| (partition, rdkafka::Offset::Offset(position.offset.0))),
        )?;
        for (mut entry, (_, position)) in offsets.elements().into_iter().zip(&commit.positions) {
            entry.set_metadata(position.note.to_text());
        }
        if commit.progress.is_none() && commit.records(&self.topics).next().is_none() {
            return self.commit_offsets(&offsets);
        }
        match &self.writer {
            Writer::Transactional(transactor, id) => {
                let mut transactor = transactor.borrow_mut();
                if transactor.is_spent() {
                    *transactor = Transactor::new(&self.cluster.kafka, id)?;
                    self.check_ownership()?;
                }
                let group = self
                    .reader
                    .consumer
                    .group_metadata()
                    .ok_or_else(|| Failure::Transient("not in a group".to_owned()))?;
                transactor.transact(|transaction| {
                    self.send(commit, transaction)?;
                    transaction.send_offsets(&offsets, &group)
                })
            }
            Writer::Unprotected(publisher) => {
                self.send(commit, publisher)?;
                publisher.flush()?;
                self.commit_offsets(&offsets)
            }
        }
    }
}
