//! A step's consumer and producer: the [`Log`] that is really Kafka.

use std::cell::{Cell, OnceCell, RefCell};
use std::collections::BTreeMap;
use std::ffi::CStr;
use std::sync::atomic::Ordering;
use std::sync::{Arc, Mutex, PoisonError};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use rdkafka::TopicPartitionList;
use rdkafka::consumer::Consumer;
use tidemark_core::EventTime;

use super::cluster::{committed, list_offsets};
use super::deadline::commit_within;
use super::lanes::Lanes;
use super::reader::list_of;
use super::writer::Writer;
use super::{Cluster, Outcome, Publisher, Reader, Seek, TRANSACTION_PATIENCE, config, throttling};
use crate::failure::{Failure, Result};
use crate::records::{Offset, Partition};
use crate::step::StepPlan;
use crate::step::commit::{Commit, Position};
use crate::step::history::{Found, LastRecord, TopicId};
use crate::step::log::{Log, Rebalance, RecordLimits, Start, Table, Take};
use crate::topics::JobTopics;

pub(crate) struct Member {
    cluster: Arc<Cluster>,
    topics: JobTopics,
    lanes: Lanes,
    limits: RecordLimits,
    writer: Arc<Mutex<Writer>>,
    /// The commit that is being written while the step goes on.
    writing: RefCell<Option<JoinHandle<Result<Outcome>>>>,
    /// Only in debug builds, to show that the tests notice what transactions prevent.
    unprotected: Option<Publisher>,
    is_revoking: Cell<bool>,
    /// Its id in the group when it was first given partitions.
    first_id: OnceCell<Vec<u8>>,
}

impl Member {
    pub fn connect(cluster: &Arc<Cluster>, plan: &StepPlan, instance: &str) -> Result<Self> {
        let kafka = &cluster.kafka;
        let brief = plan.finish.is_some();
        let main = Reader::with_config(&config::consumer(kafka, plan.group(), Some(instance), brief))?;
        let side = plan.reads_source().then(|| Reader::new(kafka, plan.group(), brief)).transpose()?;
        let id = format!("{}.{}.{instance}", plan.topics.prefix, plan.name());
        let is_unprotected =
            cfg!(debug_assertions) && std::env::var_os("TIDEMARK_UNSAFE_NO_TRANSACTIONS").is_some();
        let writer = Writer::new(cluster, &plan.topics, id)?;
        Ok(Self {
            cluster: Arc::clone(cluster),
            topics: plan.topics.clone(),
            lanes: Lanes::new(main, side),
            limits: writer.limits,
            writer: Arc::new(writer.into()),
            writing: RefCell::default(),
            unprotected: is_unprotected.then(|| Publisher::new(kafka)).transpose()?,
            is_revoking: false.into(),
            first_id: OnceCell::new(),
        })
    }

    /// Hands the partitions to the other copies now. A member that only closes keeps them until its session ends.
    pub fn leave(&self) {
        let _ = self.outcome(true);
        let consumer = &self.lanes.main.consumer;
        consumer.context().is_closing.store(true, Ordering::Relaxed);
        consumer.unsubscribe();
        let began = Instant::now();
        while began.elapsed() < Duration::from_secs(2) && !self.id().is_empty() {
            consumer.poll(Duration::from_millis(2));
        }
    }

    /// What the group calls this copy. Empty while it is no member.
    fn id(&self) -> Vec<u8> {
        // SAFETY: the client is alive, and the string that it returns is ours to read and free.
        unsafe {
            let client = self.lanes.main.consumer.client().native_ptr();
            let id = rdkafka::bindings::rd_kafka_memberid(client);
            let copy = if id.is_null() { Vec::new() } else { CStr::from_ptr(id).to_bytes().to_vec() };
            rdkafka::bindings::rd_kafka_mem_free(client, id.cast());
            copy
        }
    }

    /// Why the group cannot be reached, if librdkafka has said so since the last call.
    pub fn take_trouble(&self) -> Option<String> {
        self.lanes.main.consumer.context().heard().connection.take()
    }

    /// The group refuses a member of a past generation here just as it does in a transaction.
    fn commit_offsets(&self, offsets: &TopicPartitionList) -> Result<Outcome> {
        self.check_membership()?;
        let committed = commit_within(self.lanes.main.consumer.client(), offsets, TRANSACTION_PATIENCE);
        match committed.map_err(|error| self.lanes.main.explain("commit offsets", &error)) {
            Ok(()) => Ok(Outcome::Committed),
            Err(Failure::Transient(_)) => Ok(Outcome::Aborted),
            Err(fatal) => Err(fatal),
        }
    }

    /// Fails unless it has been in the group without a break.
    ///
    /// When the group expels it in the middle of a rebalance, librdkafka joins again under a new id and keeps
    /// its partitions. Its commits would then be accepted, although another copy has worked on them since.
    fn check_membership(&self) -> Result<()> {
        let id = self.id();
        let is_unbroken = !id.is_empty() && *self.first_id.get_or_init(|| id.clone()) == id;
        if is_unbroken { self.check_ownership() } else { Err(expelled()) }
    }

    fn check_ownership(&self) -> Result<()> {
        if self.lanes.main.consumer.assignment_lost() { Err(expelled()) } else { Ok(()) }
    }
}

fn expelled() -> Failure {
    Failure::Transient("the group gave this copy's partitions away while it was unresponsive".to_owned())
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

    fn topic_ids(&self, topics: &[&str]) -> Result<BTreeMap<String, Option<TopicId>>> {
        self.cluster.topic_ids(topics)
    }

    fn upgraded_id(&self, topic: &str) -> Option<TopicId> {
        self.cluster.upgraded_id(topic)
    }

    fn inspect(&self, partitions: &[(Partition, Option<LastRecord>)]) -> Result<Vec<Found>> {
        self.cluster.inspect(partitions)
    }

    fn limits(&self) -> RecordLimits {
        self.limits
    }

    fn is_throttled(&self) -> bool {
        throttling::is_throttled()
    }

    fn stable_ends(&self, partitions: &[Partition]) -> Result<Vec<Offset>> {
        let found = list_offsets(&self.lanes.main.consumer, partitions, Seek::End);
        let ends = found.map_err(|error| self.lanes.main.explain("look up offsets", &error))?;
        ends.into_iter()
            .collect::<Option<_>>()
            .ok_or_else(|| Failure::Transient("a partition has no leader".to_owned()))
    }

    fn known_end(&self, partition: &Partition) -> Option<Offset> {
        self.lanes.of(partition).known_end(partition)
    }

    fn committed(&self, partitions: &[Partition]) -> Result<Vec<Option<Position>>> {
        committed(&self.lanes.main.consumer, partitions, TRANSACTION_PATIENCE)
    }

    fn glance(&self, partitions: &[Partition]) -> Option<Vec<Option<Position>>> {
        committed(&self.lanes.main.consumer, partitions, Duration::from_millis(100)).ok()
    }

    fn table(&self, partition: &Partition) -> Result<Table> {
        self.cluster.table(partition)
    }

    fn recent(&self, partition: &Partition, keys: &[&[u8]]) -> Result<Table> {
        self.cluster.recent(partition, keys)
    }

    fn subscribe(&self, topics: &[String]) -> Result<()> {
        let topics: Vec<&str> = topics.iter().map(String::as_str).collect();
        self.lanes
            .main
            .consumer
            .subscribe(&topics)
            .map_err(|error| self.lanes.main.explain("join the group", &error))
    }

    fn rebalance(&self) -> Result<Option<Rebalance>> {
        self.lanes.serve_events()?;
        self.check_ownership()?;
        let rebalance = self.lanes.main.consumer.context().heard().rebalance.take();
        if rebalance.is_some() {
            self.check_membership()?;
        }
        self.is_revoking.set(matches!(rebalance, Some(Rebalance::Revoked(_))));
        Ok(rebalance)
    }

    fn read(&self, starts: &[Start]) -> Result<()> {
        // An assign call after a revocation could be taken as the answer to the next rebalance.
        if self.is_revoking.get() { self.lanes.stop_reading() } else { self.lanes.read(starts) }
    }

    fn set_paused(&self, partition: &Partition, paused: bool) -> Result<()> {
        self.lanes.of(partition).set_paused(partition, paused)
    }

    fn fetch(&self, most: usize, take: &mut Take<'_>) -> Result<bool> {
        self.lanes.fetch(most, take)
    }

    fn commit(&self, commit: &Arc<Commit>, overlaps: bool) -> Result<Option<Outcome>> {
        let positions = commit.positions.iter();
        let offsets = list_of(
            positions.map(|(partition, position)| (partition, rdkafka::Offset::Offset(position.offset.0))),
        )?;
        for (mut entry, (_, position)) in offsets.elements().into_iter().zip(&commit.positions) {
            entry.set_metadata(position.note.to_text());
        }
        if commit.progress.is_none() && commit.records(&self.topics).next().is_none() {
            return self.commit_offsets(&offsets).map(Some);
        }
        let mut writer = self.writer.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some(publisher) = &self.unprotected {
            writer.sender.send(commit, publisher)?;
            publisher.flush()?;
            return self.commit_offsets(&offsets).map(Some);
        }
        writer.renew()?;
        let group = self.lanes.main.consumer.group_metadata();
        // After, so that the id in `group` is the one that was checked. An id is never given twice.
        self.check_membership()?;
        let group = group.ok_or_else(|| Failure::Transient("not in a group".to_owned()))?;
        if !overlaps {
            return writer.write(commit, offsets, group).map(Some);
        }
        let (writer, commit, span) = (Arc::clone(&self.writer), Arc::clone(commit), tracing::Span::current());
        let write = move || {
            let _span = span.entered();
            writer.lock().unwrap_or_else(PoisonError::into_inner).write(&commit, offsets, group)
        };
        let thread = std::thread::Builder::new().name("commit".to_owned()).spawn(write);
        let thread = thread.map_err(|error| Failure::Transient(format!("cannot start a thread: {error}")))?;
        self.writing.replace(Some(thread));
        Ok(None)
    }

    fn outcome(&self, waits: bool) -> Result<Option<Outcome>> {
        let thread = self.writing.borrow_mut().take_if(|thread| waits || thread.is_finished());
        thread
            .map(|thread| thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)))
            .transpose()
    }
}

impl Drop for Member {
    /// The step's next start must not find this one still writing.
    fn drop(&mut self) {
        self.writing.take().map(JoinHandle::join);
    }
}
