//! Two ways to test a job with no server. The [`Simulation`] runs the engine's real steps over a Kafka in memory,
//! with seeded faults. The [`OperatorHarness`] gives one job rows and watermarks in the order that a test chooses.
//!
//! No shipped program may call this crate.

mod compat;
mod harness;
mod simulation;

pub use self::harness::{Emitted, OperatorHarness};
pub use self::simulation::{Handovers, Simulation, Unfinished};
