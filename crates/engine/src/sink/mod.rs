//! Jobs whose rows leave Kafka.

mod batch;
mod interface;
mod step;

pub use self::interface::{BatchId, Delivery, Sink, SinkError};
pub(crate) use self::step::SinkStep;
