//! The thread that fetches the partitions which one broker leads.

use std::time::Duration;

use kafka_protocol::ResponseError;
use kafka_protocol::messages::fetch_request::{FetchPartition, FetchTopic};
use kafka_protocol::messages::{ApiKey, FetchRequest};
use tidemark_engine::failure::Failure;
use tidemark_engine::records::{Offset, Partition};
use tidemark_engine::timer::Backoff;

use super::answers::{FETCH_VERSION, FetchAnswer, PartitionAnswer};
use super::batches::Batches;
use super::connection::{Connection, malformed};
use super::decompress::Decompressor;
use super::error::{Error, Result, refused};
use super::shared::{News, PartitionState, Shared, State};
use crate::throttling;

/// How long the broker may hold a fetch that finds nothing.
const WAIT: Duration = Duration::from_millis(500);

/// The same while a partition is paused or has no leader, since it can join only the next fetch.
const SHORT_WAIT: Duration = Duration::from_millis(20);

const LONGEST_PAUSE: Duration = Duration::from_secs(1);
const LONGEST_THROTTLE: Duration = Duration::from_secs(60);

const READ_COMMITTED: i8 = 1;

/// The errors that a new leader, or a moment's wait, mends. A topic that was made again shows in the metadata.
const PASSING: [ResponseError; 11] = [
    ResponseError::UnknownTopicOrPartition,
    ResponseError::LeaderNotAvailable,
    ResponseError::NotLeaderOrFollower,
    ResponseError::RequestTimedOut,
    ResponseError::ReplicaNotAvailable,
    ResponseError::KafkaStorageError,
    ResponseError::FencedLeaderEpoch,
    ResponseError::UnknownLeaderEpoch,
    ResponseError::OffsetNotAvailable,
    ResponseError::UnknownTopicId,
    ResponseError::InconsistentTopicId,
];

/// The partitions of one request, as they were when it was sent.
type Asked = Vec<(Partition, PartitionState)>;

pub struct BrokerThread<'a> {
    shared: &'a Shared,
    broker: i32,
    connection: Option<Connection>,
    decompressor: Decompressor,
}

impl<'a> BrokerThread<'a> {
    pub fn new(shared: &'a Shared, broker: i32) -> Self {
        Self { shared, broker, connection: None, decompressor: Decompressor::default() }
    }

    /// Runs until the reader is closed.
    pub fn run(mut self) -> Result<()> {
        let mut backoff = Backoff::default();
        while let Some((asked, wait)) = self.next_request() {
            let lost = match self.fetch(&asked, wait) {
                Ok(lost) => lost,
                Err(Error::Unreachable(reason)) => {
                    tracing::debug!("cannot fetch from broker {}: {reason}", self.broker);
                    self.connection = None;
                    asked
                }
                Err(error) => return Err(error),
            };
            if lost.is_empty() {
                backoff.reset();
                continue;
            }
            self.shared.change(|state| {
                for (partition, then) in &lost {
                    let now = state.partitions.get_mut(partition).filter(|now| now.leader == then.leader);
                    now.into_iter().for_each(|now| now.set_leader(None));
                }
            });
            // The metadata may name this broker again at once.
            self.shared.sleep(backoff.fail().min(LONGEST_PAUSE));
        }
        Ok(())
    }

    /// Waits until there is a partition to fetch.
    fn next_request(&self) -> Option<(Asked, Duration)> {
        let is_led = |state: &PartitionState| state.leader.is_some_and(|leader| leader.broker == self.broker);
        let is_wanted = |state: &PartitionState| is_led(state) && !state.is_paused;
        let state = self.shared.wait_until(|state: &State| state.partitions.values().any(is_wanted))?;
        let wanted = state.partitions.iter().filter(|(_, state)| is_wanted(state));
        let mut asked: Asked = wanted.map(|(partition, state)| (partition.clone(), state.clone())).collect();
        asked.sort_by_key(|(_, state)| state.served);
        let may_grow =
            state.partitions.values().any(|it| it.leader.is_none() || (is_led(it) && it.is_paused));
        let wait = match self.shared.settings.wait {
            // The step is waiting to hear where these end.
            _ if asked.iter().any(|(_, state)| state.high_watermark.is_none()) => Duration::ZERO,
            _ if may_grow => SHORT_WAIT,
            wait => wait.unwrap_or(WAIT),
        };
        Some((asked, wait))
    }

    /// Gives the partitions whose leader must be looked up again.
    fn fetch(&mut self, asked: &Asked, wait: Duration) -> Result<Asked> {
        let request = self.request(asked, wait);
        let body = self.connect()?.ask(ApiKey::Fetch, FETCH_VERSION, &request)?;
        let answer = FetchAnswer::read(&body).ok_or_else(malformed)?;
        if answer.error != 0 {
            return Err(Error::Unreachable(format!("it answered with error {}", answer.error)));
        }
        let answered = answer.partitions.iter().filter_map(|answer| {
            let is_it = |(partition, state): &&(Partition, PartitionState)| {
                partition.index == answer.index && state.topic_id == Some(answer.topic_id)
            };
            Some((asked.iter().find(is_it)?, answer))
        });
        let (sound, lost): (Vec<_>, Vec<_>) =
            answered.partition(|(_, answer)| PASSING.iter().all(|error| error.code() != answer.error));
        // The step must know of a backlog before it sees any record of this answer.
        let mut state = self.shared.state();
        for ((partition, _), answer) in sound.iter().filter(|(_, answer)| answer.error == 0) {
            if let Some(known) = state.partitions.get_mut(partition) {
                known.high_watermark = Some(Offset(answer.high_watermark));
            }
        }
        drop(state);
        for ((partition, state), answer) in sound {
            self.take(partition, state, answer)?;
        }
        if answer.throttle_ms > 0 {
            throttling::note_delay(self.broker, answer.throttle_ms);
            self.shared.sleep(Duration::from_millis(answer.throttle_ms as u64).min(LONGEST_THROTTLE));
        }
        Ok(lost.into_iter().map(|(asked, _)| asked.clone()).collect())
    }

    fn connect(&mut self) -> Result<&mut Connection> {
        let connection = match self.connection.take() {
            Some(connection) => connection,
            None => {
                let (settings, address) =
                    (&self.shared.settings, self.shared.state().addresses[&self.broker].clone());
                let timeout = settings.timeout + settings.wait.unwrap_or(WAIT);
                let connection = Connection::open(&address, settings, timeout)?;
                self.shared.state().sockets.insert(self.broker, connection.socket()?);
                connection
            }
        };
        Ok(self.connection.insert(connection))
    }

    fn request(&self, asked: &Asked, wait: Duration) -> FetchRequest {
        let settings = &self.shared.settings;
        let partition = |(partition, state): &(Partition, PartitionState)| {
            FetchPartition::default()
                .with_partition(partition.index)
                .with_current_leader_epoch(state.leader.map_or(-1, |leader| leader.epoch))
                .with_fetch_offset(state.place.offset)
                // With this, the leader says so if it lacks the batch before the offset.
                .with_last_fetched_epoch(state.place.epoch.unwrap_or(-1))
                .with_partition_max_bytes(settings.partition_max_bytes)
        };
        let topics = asked.chunk_by(|one, next| one.0.topic == next.0.topic).map(|run| {
            FetchTopic::default()
                .with_topic_id(run[0].1.topic_id.unwrap_or_default())
                .with_partitions(run.iter().map(partition).collect())
        });
        FetchRequest::default()
            .with_max_wait_ms(wait.as_millis() as i32)
            .with_min_bytes(settings.min_bytes)
            .with_max_bytes(settings.max_bytes)
            .with_isolation_level(READ_COMMITTED)
            .with_topics(topics.collect())
    }

    fn take(
        &mut self,
        partition: &Partition,
        asked: &PartitionState,
        answer: &PartitionAnswer,
    ) -> Result<()> {
        if answer.error != 0 {
            return Err(refused(partition, answer.error));
        }
        if let Some(offset) = answer.diverges_at {
            return Err(Error::Step(Failure::Transient(format!(
                "the leader of {partition} lacks records that were read from offset {offset} on"
            ))));
        }
        let mut batches = Batches::new(partition, answer, asked.place);
        while let Some(chunk) = batches.next_chunk(&mut self.decompressor)? {
            if !self.shared.advance(partition, asked.turn, batches.place, Some(News::Records(chunk))) {
                return Ok(());
            }
        }
        let (place, end) = (batches.place, Offset(batches.place.offset));
        let is_new_end = end.0 >= answer.stable_end && asked.told_end != Some(end);
        self.shared.advance(partition, asked.turn, place, is_new_end.then_some(News::End(end)));
        Ok(())
    }
}
