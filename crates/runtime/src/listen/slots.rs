//! The open connections of all listeners: who gets a slot, and who is evicted when none is free.

use std::cmp::Reverse;
use std::collections::HashMap;
use std::sync::{Arc, LazyLock, Mutex};
use std::time::{Duration, Instant};

use tidemark_core::sync::lock;
use tokio::sync::Notify;

use super::activity::Activity;
use super::open_files;
use super::protocol::Protocol;

/// For each listener, however many files the process may open.
pub(super) const MAX_CONNECTIONS: usize = 1024;
/// A listener can always have this many, so that a crowd at one port cannot lock the others.
pub(super) const RESERVED_CONNECTIONS: usize = 8;
/// How long a count of the process's open files is trusted.
const FILE_COUNT_LIFE: Duration = Duration::from_millis(250);

static OF_PROCESS: LazyLock<Arc<Slots>> = LazyLock::new(|| Slots::new(open_files::allowed_connections));

pub(super) struct Slots {
    table: Mutex<Table>,
    /// From the number of open connections to the number that all listeners together may have.
    allowed_connections: fn(usize) -> usize,
    pub freed: Notify,
}

#[derive(Default)]
struct Table {
    listeners: Vec<Connections>,
    next_id: u64,
    allowed: Option<(usize, Instant)>,
}

struct Connections {
    protocol: Protocol,
    open: HashMap<u64, Arc<Activity>>,
}

/// The limit that leaves a listener no slot.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Full {
    Listener,
    /// With the number of connections that the open-file limit allows.
    Process(usize),
}

/// One connection's place. Dropping it frees the place.
pub(super) struct Slot {
    slots: Arc<Slots>,
    listener: usize,
    id: u64,
}

impl Slots {
    /// The open-file limit is the process's, so there is one table for all its listeners.
    pub fn of_process() -> Arc<Self> {
        Arc::clone(&OF_PROCESS)
    }

    pub fn new(allowed_connections: fn(usize) -> usize) -> Arc<Self> {
        Arc::new(Self { table: Mutex::default(), allowed_connections, freed: Notify::new() })
    }

    /// Gives the listener's number.
    pub fn add_listener(&self, protocol: Protocol) -> usize {
        let mut table = lock(&self.table);
        table.listeners.push(Connections { protocol, open: HashMap::new() });
        table.listeners.len() - 1
    }

    /// If no slot is free, it asks one stalled connection to close, and the caller should try again.
    pub fn take(self: &Arc<Self>, listener: usize, activity: &Arc<Activity>) -> Result<Slot, Full> {
        let (mut table, now) = (lock(&self.table), Instant::now());
        if let Some(full) = self.limit_reached(&mut table, listener, now) {
            table.evict_one(listener, full, now);
            return Err(full);
        }
        let id = table.next_id;
        table.next_id += 1;
        table.listeners[listener].open.insert(id, Arc::clone(activity));
        Ok(Slot { slots: Arc::clone(self), listener, id })
    }

    fn limit_reached(&self, table: &mut Table, listener: usize, now: Instant) -> Option<Full> {
        match table.listeners[listener].open.len() {
            ..RESERVED_CONNECTIONS => return None,
            MAX_CONNECTIONS.. => return Some(Full::Listener),
            _ => {}
        }
        let total = table.listeners.iter().map(|listener| listener.open.len()).sum();
        let (allowed, _) = match &mut table.allowed {
            Some(counted) if now - counted.1 < FILE_COUNT_LIFE => *counted,
            stale => *stale.insert(((self.allowed_connections)(total), now)),
        };
        (total >= allowed).then_some(Full::Process(allowed))
    }
}

impl Table {
    /// When files are short, the listener with the most connections is the first to give one up.
    fn evict_one(&self, asking: usize, full: Full, now: Instant) {
        let may_lose = |(number, listener): &(usize, &Connections)| {
            *number == asking || full != Full::Listener && listener.open.len() > RESERVED_CONNECTIONS
        };
        let mut listeners: Vec<_> = self.listeners.iter().enumerate().filter(may_lose).collect();
        listeners.sort_by_key(|(_, listener)| Reverse(listener.open.len()));
        if let Some(activity) = listeners.iter().find_map(|(_, listener)| listener.next_to_evict(now)) {
            activity.ask_to_close();
        }
    }
}

impl Connections {
    fn next_to_evict(&self, now: Instant) -> Option<&Activity> {
        let mut waiting: Vec<_> =
            self.open.values().filter_map(|activity| Some((activity.evictable_pace()?, activity))).collect();
        if waiting.is_empty() {
            return None;
        }
        let rank = match self.protocol {
            Protocol::Http => 0,
            // A sender that has yet to send its first line would lose that line. Evicting from the middle
            // spares both those that were there before a crowd and those that have just come.
            Protocol::Lines => waiting.len() / 2,
        };
        let (_, &mut (pace, activity), _) = waiting.select_nth_unstable_by_key(rank, |(pace, _)| *pace);
        pace.has_stalled(now).then_some(activity.as_ref())
    }
}

impl Drop for Slot {
    fn drop(&mut self) {
        lock(&self.slots.table).listeners[self.listener].open.remove(&self.id);
        self.slots.freed.notify_waiters();
    }
}
