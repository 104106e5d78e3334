//! Whether the process is waiting for a connection's client, and so may evict it.

use std::sync::{Arc, Mutex};
use std::task::Waker;
use std::time::Instant;

use tidemark_core::sync::lock;

use super::pace::Pace;

/// What the table of slots needs to know of a connection.
pub(super) struct Activity(pub Mutex<State>);

pub(super) struct State {
    pub pace: Pace,
    pub protected: bool,
    /// Whether the last read, and the last write, had to wait for the client.
    pub blocked: [bool; 2],
    pub eviction: Eviction,
    pub task: Option<Waker>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Eviction {
    None,
    Asked,
    Done,
}

impl Activity {
    pub fn new(pace: Pace) -> Arc<Self> {
        let state =
            State { pace, protected: false, blocked: [false; 2], eviction: Eviction::None, task: None };
        Arc::new(Self(Mutex::new(state)))
    }

    pub fn pace(&self) -> Pace {
        lock(&self.0).pace
    }

    /// The client's turn begins now.
    pub fn restart_pace(&self) {
        lock(&self.0).pace = Pace::starting(Instant::now());
    }

    pub fn set_protected(&self, protected: bool) {
        lock(&self.0).protected = protected;
    }

    /// Its pace, if the process is waiting for this client and may evict it.
    pub fn evictable_pace(&self) -> Option<Pace> {
        let state = lock(&self.0);
        (!state.protected && state.blocked.contains(&true)).then_some(state.pace)
    }

    /// The connection's own task decides, since only it can see whether the client has just sent something.
    pub fn ask_to_close(&self) {
        let mut state = lock(&self.0);
        if state.eviction == Eviction::None {
            state.eviction = Eviction::Asked;
        }
        if let Some(task) = state.task.take() {
            task.wake();
        }
    }

    pub fn is_evicted(&self) -> bool {
        lock(&self.0).eviction == Eviction::Done
    }
}
