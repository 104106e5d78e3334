//! The one Kafka loop that every service runs.

mod sink;
mod work;

pub use sink::{BatchId, Delivery, Sink, SinkError};
pub use work::{Build, Work};
