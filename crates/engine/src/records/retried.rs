//! A dead letter that `tidemark retry` sends again.
//!
//! It goes through the pipeline's `retries` topic, addressed to the one job that rejected it. If it were sent to
//! its original topic, every job that had accepted it would count it a second time.

use tidemark_core::EventTime;
use tidemark_core::codec::{Put, Reader};
use tidemark_formats::Headers;

use super::context::{Payload, RecordContext};
use super::record::{NULL_VALUE, Offset, Partition, Records, Stamp};

/// The record as it first came.
pub struct Retried<'a> {
    pub job: &'a str,
    pub partition: Partition,
    pub offset: Offset,
    pub stamp: Stamp,
    pub value: &'a [u8],
    pub context: RecordContext,
}

impl<'a> Retried<'a> {
    pub fn to_key(&self) -> Vec<u8> {
        let mut key = Vec::new();
        key.put_str(self.job);
        key.put_str(&self.partition.topic);
        key.put_i64(self.partition.index.into());
        key.put_i64(self.offset.0);
        key.put_raw(&self.context.to_bytes());
        key
    }

    pub fn read(records: &'a dyn Records, index: usize) -> Option<Self> {
        let mut key = Reader::new(records.key(index)?);
        Some(Self {
            job: key.str().ok()?,
            partition: Partition::new(key.str().ok()?, key.i64().ok()? as i32),
            offset: Offset(key.i64().ok()?),
            stamp: records.stamp(index)?,
            value: records.raw(index),
            context: RecordContext::from_bytes(key.rest()).ok()?,
        })
    }
}

impl Records for Retried<'_> {
    fn count(&self) -> usize {
        1
    }

    fn offset(&self, _index: usize) -> Offset {
        self.offset
    }

    fn value(&self, _index: usize) -> Result<&[u8], &str> {
        match self.context.payload {
            Payload::Value | Payload::Row => Ok(self.value),
            Payload::Tombstone => Err(NULL_VALUE),
            Payload::Cut => Err("the record was too large for its dead letter, which has only a part of it"),
        }
    }

    fn raw(&self, _index: usize) -> &[u8] {
        self.value
    }

    fn key(&self, _index: usize) -> Option<&[u8]> {
        self.context.key.as_deref()
    }

    fn headers<'a>(&'a self, _index: usize, visit: &mut dyn FnMut(&'a [u8], Option<&'a [u8]>)) {
        self.context.headers.visit(visit);
    }

    fn context(&self) -> Option<&RecordContext> {
        Some(&self.context)
    }

    fn timestamp(&self, _index: usize) -> Option<EventTime> {
        Some(self.stamp.time)
    }

    fn stamp(&self, _index: usize) -> Option<Stamp> {
        Some(self.stamp)
    }
}
