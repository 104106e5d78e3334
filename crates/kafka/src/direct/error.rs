//! What can go wrong on the direct way, sorted by who deals with it.

use rdkafka::error::KafkaError;
use rdkafka::types::RDKafkaRespErr;
use tidemark_engine::failure::Failure;
use tidemark_engine::records::Partition;

use crate::client_errors::classify;

#[derive(Debug, PartialEq, Eq)]
pub enum Error {
    /// A broker cannot be reached now. The reader looks for the leaders again.
    Unreachable(String),
    /// This way cannot read it, and librdkafka may be able to.
    Unsupported(String),
    /// The step has to start again, or stop.
    Step(Failure),
}

pub type Result<T, E = Error> = std::result::Result<T, E>;

impl From<std::io::Error> for Error {
    fn from(error: std::io::Error) -> Self {
        Self::Unreachable(error.to_string())
    }
}

/// A broker's error code, worded and sorted as librdkafka's would be.
pub fn refused(partition: &Partition, code: i16) -> Error {
    let code = RDKafkaRespErr::try_from(i32::from(code)).unwrap_or(RDKafkaRespErr::RD_KAFKA_RESP_ERR_UNKNOWN);
    Error::Step(classify(&format!("read {partition}"), &KafkaError::MessageConsumption(code.into())))
}
