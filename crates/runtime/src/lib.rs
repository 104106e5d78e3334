//! The one loop that every Tidemark service runs: transactions, shuffle, state, watermarks and monitoring.
//!
//! A service is a [`Build`] function that gives the [`Work`] for each job of its kind, and a `main` that
//! passes it to [`main`]. The same function serves a run over [`files`] and the [`simulation`].
//!
//! This crate must never know what a job computes. Within it, `step` holds the commit logic and has no
//! socket and no clock, and only [`kafka`] talks to a broker.

pub mod files;
pub mod kafka;
pub mod keyed;
pub mod listen;
pub mod monitor;
pub mod packed;
pub mod records;
pub mod reset;
pub mod retry;
pub mod rig;
pub mod simulation;
pub mod status;
pub mod topics;

mod allocator;
mod clock;
mod failure;
mod logs;
mod lookup;
mod process;
mod service;
mod sink;
mod step;
mod work;

pub use clock::{Backoff, now};
pub use failure::Failure;
pub use logs::{exit_code, init_logs, print_message};
pub use lookup::{find_job, find_stream};
pub use process::{LogFormat, Process, ProcessArgs, Stop, Usage};
pub use service::{RunArgs, main, run};
pub use sink::{BatchId, Delivery, Sink, SinkError};
pub use step::budget::Budget as CommitBudget;
pub use step::commit::Tally;
pub use step::emit::DeadLetters;
pub use work::{Build, Task, TaskContext, Work};
