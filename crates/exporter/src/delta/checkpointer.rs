//! When a checkpoint is due. It is written on a thread of its own, since a long log can take many minutes.

use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, RecvTimeoutError};
use std::time::Duration;

use tidemark_runtime::SinkError;
use tidemark_storage::Folder;

use super::checkpoint;
use super::log::Log;
use super::log_files::LogEnd;

/// The bounds on the number of commits between two checkpoints. A checkpoint lists all the table's files, so a
/// table with more files gets one less often.
const MIN_INTERVAL: u64 = 10;
const MAX_INTERVAL: u64 = 1000;
/// A long log is caught up with in steps of this many commits, so that a restart loses only one step's work.
const MAX_STEP: u64 = 10_000;
/// How long a batch waits for its checkpoint before the export goes on beside it.
const WAIT: Duration = Duration::from_secs(5);

pub struct Checkpointer {
    interval: u64,
    /// The first version after the last checkpoint that was begun here.
    begun: u64,
    /// Gives the number of actions in the checkpoint, if one was written.
    running: Option<Receiver<Option<u64>>>,
}

impl Checkpointer {
    pub fn new() -> Self {
        Self { interval: MIN_INTERVAL, begun: 0, running: None }
    }

    /// A failure is only logged: the table is whole without the checkpoint, and the next one is tried in its turn.
    pub fn after_commit(&mut self, folder: &Arc<dyn Folder>, log: &Log) {
        self.wait(Duration::ZERO);
        if self.running.is_some()
            || log.next().abs_diff(self.begun.max(log.first_after_checkpoint())) < self.interval
        {
            return;
        }
        let (folder, interval, (done, running)) = (Arc::clone(folder), self.interval, mpsc::channel());
        std::thread::spawn(move || {
            let warn = |error: &SinkError| {
                tracing::warn!("cannot write a checkpoint in {}: {error}", folder.show(""))
            };
            let _ = done.send(catch_up(&*folder, interval).inspect_err(warn).ok().flatten());
        });
        (self.begun, self.running) = (log.next(), Some(running));
        self.wait(WAIT);
    }

    fn wait(&mut self, patience: Duration) {
        match self.running.as_ref().map(|running| running.recv_timeout(patience)) {
            Some(Err(RecvTimeoutError::Timeout)) => return,
            Some(Ok(Some(actions))) => self.interval = interval_for(actions),
            _ => {}
        }
        self.running = None;
    }
}

fn interval_for(actions: u64) -> u64 {
    (actions / 10).clamp(MIN_INTERVAL, MAX_INTERVAL)
}

/// Writes the checkpoints that are due, and gives the last one's number of actions. Writes nothing if another copy
/// has just done so.
fn catch_up(folder: &dyn Folder, interval: u64) -> Result<Option<u64>, SinkError> {
    let mut actions = None;
    loop {
        let end = LogEnd::list(folder)?;
        let behind = end.next - end.first_after_checkpoint();
        if behind >= interval {
            actions = Some(checkpoint::write(
                folder,
                &end,
                end.first_after_checkpoint() + behind.min(MAX_STEP) - 1,
            )?);
        }
        if behind <= MAX_STEP {
            return Ok(actions);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_interval_grows_with_the_table_within_its_limits() {
        assert_eq!([0, 5000, 1_000_000].map(interval_for), [MIN_INTERVAL, 500, MAX_INTERVAL]);
    }
}
