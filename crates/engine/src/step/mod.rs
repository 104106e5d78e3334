//! What all steps share: their plan, and the worker that drives one against a [`Log`](crate::log::Log).

mod in_flight;
mod interface;
mod plan;
mod start;
mod watchdog;
mod worker;

pub(crate) use self::interface::{FETCH_CHUNKS, FETCH_RECORDS, Step};
pub use self::plan::{IntoJobCode, JobCode, StepPlan};
pub use self::worker::{Turn, Worker};
