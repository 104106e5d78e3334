//! The broker's answers, in the versions that are asked for.
//!
//! `kafka-protocol` writes the requests. Its decoders reserve memory by the counts in an answer, so one wrong count
//! would abort the process.

use std::ops::RangeInclusive;

use bytes::Bytes;
use uuid::Uuid;

use super::wire::Wire;

/// Both came with Kafka 3.1. From this version on, a fetch names a topic by its id.
pub const FETCH_VERSION: i16 = 13;
pub const METADATA_VERSION: i16 = 12;

/// The versions of each request that a broker knows, from version 0 of ApiVersions.
pub fn api_versions(body: &[u8]) -> Option<Vec<(i16, RangeInclusive<i16>)>> {
    let mut wire = Wire(body);
    wire.i16()?;
    (0..wire.i32()?).map(|_| Some((wire.i16()?, wire.i16()?..=wire.i16()?))).collect()
}

/// The error code and the server's bytes, from version 0 of SaslAuthenticate.
pub fn sasl_authenticate(body: &[u8]) -> Option<(i16, &[u8])> {
    let mut wire = Wire(body);
    let (error, message_length) = (wire.i16()?, wire.i16()?);
    wire.take(message_length.max(0) as usize)?;
    let length = wire.i32()?;
    Some((error, wire.take(length.try_into().ok()?)?))
}

#[derive(Debug, PartialEq, Eq)]
pub struct Metadata {
    pub brokers: Vec<(i32, Address)>,
    pub topics: Vec<TopicMetadata>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Address {
    pub host: String,
    pub port: u16,
}

#[derive(Debug, PartialEq, Eq)]
pub struct TopicMetadata {
    pub error: i16,
    pub name: String,
    pub id: Uuid,
    pub leaders: Vec<(i32, Leader)>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Leader {
    /// Negative while the partition has none.
    pub broker: i32,
    pub epoch: i32,
}

impl Metadata {
    pub fn read(body: &[u8]) -> Option<Self> {
        let mut wire = Wire(body);
        let _throttle_ms = wire.i32()?;
        let brokers = wire.list(|wire| {
            let (id, host, port) = (wire.i32()?, wire.compact_string()?, wire.i32()?.try_into().ok()?);
            let _rack = wire.compact_bytes()?;
            wire.end((id, Address { host, port }))
        })?;
        let (_cluster_id, _controller) = (wire.compact_bytes()?, wire.i32()?);
        let topics = wire.list(|wire| {
            let (error, name, id) = (wire.i16()?, wire.compact_string()?, Uuid::from_bytes(wire.array()?));
            let _is_internal = wire.take(1)?;
            let leaders = wire.list(|wire| {
                let (_error, index, broker, epoch) = (wire.i16()?, wire.i32()?, wire.i32()?, wire.i32()?);
                let _replicas = (wire.list(Wire::i32)?, wire.list(Wire::i32)?, wire.list(Wire::i32)?);
                wire.end((index, Leader { broker, epoch }))
            })?;
            let _authorized_operations = wire.i32()?;
            wire.end(TopicMetadata { error, name, id, leaders })
        })?;
        wire.end(Self { brokers, topics })
    }
}

#[derive(Debug, PartialEq, Eq)]
pub struct FetchAnswer {
    pub throttle_ms: i32,
    pub error: i16,
    pub partitions: Vec<PartitionAnswer>,
}

#[derive(Debug, Default, PartialEq, Eq)]
pub struct PartitionAnswer {
    pub topic_id: Uuid,
    pub index: i32,
    pub error: i16,
    pub high_watermark: i64,
    /// Where the first open transaction begins, or else the high watermark.
    pub stable_end: i64,
    /// The first offset and the producer of each aborted transaction among the records.
    pub aborted: Vec<(i64, i64)>,
    /// Where the leader's log parts from what was read, if it does.
    pub diverges_at: Option<i64>,
    pub records: Bytes,
}

impl FetchAnswer {
    pub fn read(body: &Bytes) -> Option<Self> {
        let mut wire = Wire(body);
        let (throttle_ms, error, _session) = (wire.i32()?, wire.i16()?, wire.i32()?);
        let topics = wire.list(|wire| {
            let id = Uuid::from_bytes(wire.array()?);
            let partitions = wire.list(|wire| PartitionAnswer::read(id, wire, body))?;
            wire.end(partitions)
        })?;
        wire.end(Self { throttle_ms, error, partitions: topics.into_iter().flatten().collect() })
    }
}

impl PartitionAnswer {
    const DIVERGING_EPOCH_TAG: u64 = 0;

    fn read(topic_id: Uuid, wire: &mut Wire<'_>, body: &Bytes) -> Option<Self> {
        let (index, error, high_watermark, stable_end) = (wire.i32()?, wire.i16()?, wire.i64()?, wire.i64()?);
        let _log_start = wire.i64()?;
        let aborted = wire.list(|wire| {
            let (producer, first) = (wire.i64()?, wire.i64()?);
            wire.end((first, producer))
        })?;
        let _preferred_replica = wire.i32()?;
        let (records, mut diverges_at) = (body.slice_ref(wire.compact_bytes()?), None);
        wire.tags(|tag, mut field| {
            if tag == Self::DIVERGING_EPOCH_TAG {
                let (_epoch, end) = (field.i32()?, field.i64()?);
                diverges_at = (end >= 0).then_some(end);
            }
            Some(())
        })?;
        Some(Self { topic_id, index, error, high_watermark, stable_end, aborted, diverges_at, records })
    }
}
