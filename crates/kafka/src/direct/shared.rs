//! What a reader shares with its threads: each partition's leader and place, and the queue of what was fetched.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::net::{Shutdown, TcpStream};
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::thread::Thread;
use std::time::Duration;

use tidemark_core::sync::lock;
use tidemark_engine::log::Start;
use tidemark_engine::records::{Offset, Partition};
use uuid::Uuid;

use super::answers::{Address, Leader};
use super::batches::Place;
use super::chunk::Chunk;
use super::error::Error;
use super::settings::Settings;

/// The threads wait while this much is queued. One more answer waits in each of them.
const QUEUE_BYTES: usize = 2 << 20;

/// What an entry of the queue counts for, beside its records' bytes.
const ENTRY_BYTES: usize = 256;

pub enum News {
    Records(Chunk),
    End(Offset),
}

struct Entry {
    partition: Partition,
    news: News,
    /// The partition's place before this, to which a pause goes back.
    before: Place,
}

impl Entry {
    fn bytes(&self) -> usize {
        ENTRY_BYTES + if let News::Records(chunk) = &self.news { chunk.bytes.len() } else { 0 }
    }
}

#[derive(Clone)]
pub struct PartitionState {
    /// Where the next fetch begins.
    pub place: Place,
    /// As first seen. Another id means another topic.
    pub topic_id: Option<Uuid>,
    pub leader: Option<Leader>,
    /// The newest leader epoch that was heard of. A broker that tells of an older one is behind.
    pub newest_epoch: i32,
    pub is_paused: bool,
    /// Rises with each pause and each new leader, which outdate the fetch that is under way.
    pub turn: u64,
    pub high_watermark: Option<Offset>,
    /// The last end that the step was told of.
    pub told_end: Option<Offset>,
    /// When it last gave records. An answer has a limit, so the partition that has waited longest is asked for first.
    pub served: u64,
}

impl PartitionState {
    pub fn set_leader(&mut self, leader: Option<Leader>) {
        self.leader = leader;
        self.turn += 1;
    }
}

#[derive(Default)]
pub struct State {
    pub partitions: BTreeMap<Partition, PartitionState>,
    pub addresses: BTreeMap<i32, Address>,
    /// The brokers that have a thread, and those threads' sockets.
    pub served_brokers: BTreeSet<i32>,
    pub sockets: BTreeMap<i32, TcpStream>,
    pub is_finding_leaders: bool,
    pub failure: Option<Error>,
    pub is_closed: bool,
    queue: VecDeque<Entry>,
    queued_bytes: usize,
    clock: u64,
}

pub struct Shared {
    pub settings: Arc<Settings>,
    state: Mutex<State>,
    /// Tells the threads of room in the queue, of other partitions to fetch, and of the close.
    changed: Condvar,
    step: Thread,
}

impl Shared {
    pub fn new(settings: Arc<Settings>, starts: &[Start]) -> Self {
        let partition = |start: &Start| PartitionState {
            place: Place { offset: start.offset.0, epoch: start.leader_epoch },
            topic_id: None,
            leader: None,
            newest_epoch: -1,
            is_paused: false,
            turn: 0,
            high_watermark: None,
            told_end: None,
            served: 0,
        };
        let partitions = starts.iter().map(|start| (start.partition.clone(), partition(start))).collect();
        let state = State { partitions, ..State::default() }.into();
        Self { settings, state, changed: Condvar::new(), step: std::thread::current() }
    }

    pub fn state(&self) -> MutexGuard<'_, State> {
        lock(&self.state)
    }

    /// Changes the state, and tells the step and the threads.
    pub fn change<T>(&self, change: impl FnOnce(&mut State) -> T) -> T {
        let result = change(&mut self.state());
        self.changed.notify_all();
        self.step.unpark();
        result
    }

    /// `None` once the reader is closed.
    pub fn wait_until(&self, holds: impl Fn(&State) -> bool) -> Option<MutexGuard<'_, State>> {
        let state = self.changed.wait_while(self.state(), |state| !state.is_closed && !holds(state));
        Some(state.unwrap_or_else(PoisonError::into_inner)).filter(|state| !state.is_closed)
    }

    /// Says whether the reader is still open.
    pub fn sleep(&self, time: Duration) -> bool {
        let woken = self.changed.wait_timeout_while(self.state(), time, |state| !state.is_closed);
        !woken.unwrap_or_else(PoisonError::into_inner).0.is_closed
    }

    /// Ends all reading. The step learns why at its next fetch.
    pub fn fail(&self, error: Error) {
        self.change(|state| {
            if !state.is_closed {
                state.failure = Some(error);
            }
        });
        self.close();
    }

    pub fn close(&self) {
        self.change(|state| {
            state.is_closed = true;
            state.queue.clear();
            std::mem::take(&mut state.sockets)
                .values()
                .for_each(|socket| _ = socket.shutdown(Shutdown::Both));
        });
    }

    /// Moves a partition on to `place`, and queues what lay on the way once there is room. Says whether `turn` is
    /// still the partition's, and does nothing if it is not.
    pub fn advance(&self, partition: &Partition, turn: u64, place: Place, news: Option<News>) -> bool {
        let is_outdated = |state: &State| state.partitions[partition].turn != turn;
        let may_go_on =
            |state: &State| news.is_none() || state.queued_bytes < QUEUE_BYTES || is_outdated(state);
        let Some(mut state) = self.wait_until(may_go_on).filter(|state| !is_outdated(state)) else {
            return false;
        };
        state.clock += 1;
        let now = state.clock;
        let Some(moved) = state.partitions.get_mut(partition) else { return false };
        let before = std::mem::replace(&mut moved.place, place);
        if before != place {
            moved.served = now;
        }
        if let Some(news) = news {
            moved.told_end = if let News::End(end) = news { Some(end) } else { None };
            let entry = Entry { partition: partition.clone(), news, before };
            state.queued_bytes += entry.bytes();
            state.queue.push_back(entry);
            drop(state);
            self.step.unpark();
        }
        true
    }

    pub fn pop(&self) -> Result<Option<(Partition, News)>, Error> {
        let mut state = self.state();
        if let Some(failure) = state.failure.take() {
            return Err(failure);
        }
        let Some(entry) = state.queue.pop_front() else { return Ok(None) };
        let was_full = state.queued_bytes >= QUEUE_BYTES;
        state.queued_bytes -= entry.bytes();
        drop(state);
        if was_full {
            self.changed.notify_all();
        }
        Ok(Some((entry.partition, entry.news)))
    }

    /// A pause drops what is queued for the partition, since each chunk keeps a whole answer in memory.
    pub fn set_paused(&self, partition: &Partition, paused: bool) {
        self.change(|State { partitions, queue, queued_bytes, .. }| {
            let Some(state) = partitions.get_mut(partition) else { return };
            state.is_paused = paused;
            if paused {
                let first = queue.iter().find(|entry| entry.partition == *partition);
                state.place = first.map_or(state.place, |entry| entry.before);
                (state.turn, state.told_end) = (state.turn + 1, None);
                queue.retain(|entry| entry.partition != *partition);
                *queued_bytes = queue.iter().map(Entry::bytes).sum();
            }
        });
    }
}
