//! Reads whole topics.

use std::collections::HashSet;
use std::io::{self, BufWriter, Write};
use std::ptr;

use anyhow::{Context, bail, ensure};
use rdkafka::Message;
use rdkafka::bindings::{
    rd_kafka_consume_batch_queue, rd_kafka_message_destroy, rd_kafka_queue_destroy,
    rd_kafka_queue_get_consumer,
};
use rdkafka::consumer::Consumer;
use rdkafka::types::RDKafkaRespErr;
use tidemark_bench::Reader;

const BATCH_RECORDS: usize = 2048;
const BATCH_WAIT_MS: i32 = 10;

/// The reading limit: takes records in batches and looks at none.
pub fn count(brokers: &str, topic: &str) -> anyhow::Result<u64> {
    let reader = Reader::open(brokers, topic, &[])?;
    // SAFETY: the client is alive, and outlives the queue, which is given back below.
    let queue = unsafe { rd_kafka_queue_get_consumer(reader.consumer.client().native_ptr()) };
    ensure!(!queue.is_null(), "the consumer has no queue");
    let mut batch = [ptr::null_mut(); BATCH_RECORDS];
    let (mut records, mut ended, mut failure) = (0, HashSet::new(), None);
    while ended.len() < reader.partitions && failure.is_none() {
        // SAFETY: `batch` has room for that many pointers, and only this thread uses the queue.
        let taken =
            unsafe { rd_kafka_consume_batch_queue(queue, BATCH_WAIT_MS, batch.as_mut_ptr(), batch.len()) };
        for &message in &batch[..usize::try_from(taken).unwrap_or(0)] {
            // SAFETY: the call above made each message ours, and it is not used after it is destroyed.
            let (error, partition) = unsafe {
                let fields = ((*message).err, (*message).partition);
                rd_kafka_message_destroy(message);
                fields
            };
            match error {
                RDKafkaRespErr::RD_KAFKA_RESP_ERR_NO_ERROR => records += 1,
                RDKafkaRespErr::RD_KAFKA_RESP_ERR__PARTITION_EOF => drop(ended.insert(partition)),
                other => failure = Some(other),
            }
        }
    }
    // SAFETY: this is our one reference to the queue.
    unsafe { rd_kafka_queue_destroy(queue) };
    if let Some(error) = failure {
        bail!("reading {topic} failed: {error:?}");
    }
    Ok(records)
}

pub fn dump(brokers: &str, topic: &str) -> anyhow::Result<()> {
    let mut out = BufWriter::with_capacity(1 << 20, io::stdout().lock());
    Reader::open(brokers, topic, &[])?.each(|record| {
        let fields = record.payload().and_then(|payload| payload.strip_prefix(b"{"));
        let fields = fields.with_context(|| format!("offset {} is not a JSON object", record.offset()))?;
        write!(out, "{{\"offset\":{},", record.offset())?;
        out.write_all(fields)?;
        Ok(out.write_all(b"\n")?)
    })?;
    Ok(out.flush()?)
}
