//! Seeded sample events for the demo, the tests and the benchmark.
//!
//! The records of a run depend on its [`Options`] and its start alone. The clock only decides when they are
//! sent. Nothing here knows what a job will do with them.

mod backfill;
mod command;
mod damage;
mod delay_queue;
mod files;
mod json;
mod model;
mod options;
mod program;
mod publish;
mod random;
mod records;
mod throttle;
mod timeline;

pub use backfill::backfill;
pub use command::{Args, run};
pub use options::{Incident, Kind, Options, When};
pub use program::main;
pub use publish::publish;
pub use records::{Record, Records};
