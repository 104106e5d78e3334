//! A piece of state that is saved as the steps that made it.

use tidemark_core::{Changes, Fault, Journal};

#[derive(Default)]
pub struct Log {
    journal: Journal,
    /// The steps since the last save. `None` while nothing is saved: the first save writes the whole piece,
    /// so a run that never saves gathers nothing.
    steps: Option<Vec<u8>>,
}

impl Log {
    pub fn is_saved(&self) -> bool {
        self.steps.is_some()
    }

    #[inline]
    pub fn record(&mut self, step: impl FnOnce(&mut Vec<u8>)) {
        if let Some(steps) = &mut self.steps {
            step(steps);
        }
    }

    /// Appends the new steps, or starts again from `whole`, which writes steps that make the piece from nothing.
    pub fn save(&mut self, prefix: &[u8], changes: &mut Changes, whole: impl FnOnce(&mut Vec<u8>)) {
        let chunk = match self.steps.replace(Vec::new()) {
            Some(steps) if steps.is_empty() => return,
            Some(steps) if !self.journal.is_overgrown() => steps,
            _ => {
                self.journal.clear(prefix, changes);
                let mut steps = Vec::new();
                whole(&mut steps);
                steps
            }
        };
        self.journal.append(prefix, chunk, changes);
    }

    pub fn delete(&mut self, prefix: &[u8], changes: &mut Changes) {
        self.journal.clear(prefix, changes);
        self.steps = None;
    }

    /// Notes a saved chunk, whose steps the caller takes again without recording them.
    pub fn restored(&mut self, key: &[u8], chunk: &[u8]) -> Result<(), Fault> {
        self.journal.restored(Journal::split_key(key)?.1, chunk.len());
        self.steps = Some(Vec::new());
        Ok(())
    }
}

/// A few bytes of state under one key, written when they change.
#[derive(Default)]
pub struct Note(Vec<u8>);

impl Note {
    pub fn save(&mut self, key: u8, value: Vec<u8>, changes: &mut Changes) {
        if self.0 != value {
            self.0.clone_from(&value);
            changes.put(vec![key], value);
        }
    }
}

/// The first byte of each key of the saved state.
pub mod key {
    /// How far fixed windows have closed.
    pub const CLOSED: u8 = b'c';
    /// A pane's journal. The pane's start follows.
    pub const PANE: u8 = b'p';
    /// The journal of the unfinished rows that were sent.
    pub const SHOWN: u8 = b'r';
    /// The journal of the sessions.
    pub const SESSIONS: u8 = b's';
    /// What an unfinished round of updates is, and how far it has come.
    pub const ROUND: u8 = b't';
    /// The groups that it is for.
    pub const ROUND_GROUPS: u8 = b'u';
    /// The last version, how far complete mode has come with its rows, and the hash of the rows' settings.
    pub const VERSION: u8 = b'v';
}
