//! The logic that makes a job exact: steps, commits, watermarks, shuffle and saved state.
//!
//! A [`Worker`](step::Worker) drives one step against a [`Log`](log::Log), which is Kafka or a simulation of it.
//! All that the step makes waits in a [`Commit`](commit::Commit), and is written in one short transaction together
//! with its input offsets. Start reading at [`step`], and then [`driver`].
//!
//! This crate must never know of sockets, threads or the clock, nor what a job computes. It is told the time.

pub mod commit;
pub mod driver;
pub mod failure;
pub mod handover;
pub mod input;
pub mod lineage;
pub mod log;
pub mod records;
pub mod report;
pub mod shuffle;
pub mod sink;
pub mod state;
pub mod step;
pub mod timer;
pub mod topics;
pub mod watermark;

mod format;
mod merge;
mod read;
