//! Deadlines for the calls that librdkafka would wait on for ever.

use std::sync::mpsc;
use std::sync::mpsc::RecvTimeoutError;
use std::time::Duration;

use rdkafka::client::Client;
use rdkafka::error::{KafkaError, KafkaResult};
use rdkafka::types::RDKafkaRespErr as Code;
use rdkafka::{TopicPartitionList, bindings as rd};
use tidemark_engine::failure::{Failure, Result};

use crate::client_errors::ClientEvents;

pub(crate) fn unanswered(doing: &str, patience: Duration) -> Failure {
    Failure::Transient(format!("cannot {doing}: Kafka has not answered in {} s", patience.as_secs()))
}

/// Makes the call on a thread of its own. After `patience` this gives `None`, and leaves that thread waiting.
pub(crate) fn call_within<T: Send + 'static>(
    patience: Duration,
    call: impl FnOnce() -> T + Send + 'static,
) -> Result<Option<T>> {
    let (sender, receiver) = mpsc::sync_channel(1);
    let thread = std::thread::Builder::new().name("kafka-call".to_owned()).spawn(move || {
        let _ = sender.send(call());
    });
    thread.map_err(|error| Failure::Transient(format!("cannot start a thread: {error}")))?;
    match receiver.recv_timeout(patience) {
        Ok(result) => Ok(Some(result)),
        Err(RecvTimeoutError::Timeout) => Ok(None),
        Err(RecvTimeoutError::Disconnected) => panic!("a call to librdkafka panicked"),
    }
}

/// Commits a consumer's offsets outside any transaction. The `rdkafka` crate's call for that has no time-out.
pub(crate) fn commit_within(
    consumer: &Client<ClientEvents>,
    offsets: &TopicPartitionList,
    patience: Duration,
) -> KafkaResult<()> {
    let millis = i32::try_from(patience.as_millis()).unwrap_or(i32::MAX);
    // SAFETY: the client and the list are alive, and librdkafka copies the list. The queue and the event are
    // ours, and each is destroyed once. An answer that comes after that is dropped by librdkafka.
    let code = unsafe {
        let queue = rd::rd_kafka_queue_new(consumer.native_ptr());
        let mut code = rd::rd_kafka_commit_queue(
            consumer.native_ptr(),
            offsets.ptr(),
            queue,
            None,
            std::ptr::null_mut(),
        );
        if code == Code::RD_KAFKA_RESP_ERR_NO_ERROR {
            let event = rd::rd_kafka_queue_poll(queue, millis);
            code = Code::RD_KAFKA_RESP_ERR__TIMED_OUT;
            if !event.is_null() {
                code = rd::rd_kafka_event_error(event);
                rd::rd_kafka_event_destroy(event);
            }
        }
        rd::rd_kafka_queue_destroy(queue);
        code
    };
    match code {
        Code::RD_KAFKA_RESP_ERR_NO_ERROR => Ok(()),
        code => Err(KafkaError::ConsumerCommit(code.into())),
    }
}
