//! Whether a partition still holds the records that a saved offset counted.
//!
//! An offset names a record only within one topic id and one line of leaders. A topic that is made again starts
//! at 0, and after an unclean election new records take the offsets of those that were cut off. So a position
//! carries both, and the records after such a loss get identities that no earlier record had.

use serde::{Deserialize, Serialize};

use crate::records::Offset;

/// The id that Kafka gives a topic when it is created, in hex.
pub type TopicId = String;

/// What a position knows of its partition. Format 1 saved none of it.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct History {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub topic_id: Option<TopicId>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub last: Option<LastRecord>,
    /// The partition was once found to end before the offset. It may have grown past it since.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub was_short: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub loss: Option<OffsetReuse>,
}

/// The offset that follows the last record read, and that record's leader epoch.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct LastRecord(pub i64, pub i32);

/// Remembers that records which the job had read are gone, and that new records have taken their offsets.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct OffsetReuse {
    /// Goes into the names of a sink's batches, so that those after the last loss differ from all earlier ones.
    pub tag: u32,
    /// The newest event time that the job had read before the loss, if the job keeps track of that.
    pub newest: Option<i64>,
    /// The last leader epoch whose records have plain identities, after the first truncation.
    pub plain_until: Option<i32>,
    /// Takes the place of the topic's id in identities, where that id does not set the new records apart.
    pub salt: Option<u32>,
    /// A reset has taken the loss into account, and keeps its own record of which rows it affects.
    pub is_reset: bool,
}

/// A partition as the broker has it now.
#[derive(Clone, Debug, Default)]
pub struct PartitionInfo {
    /// Brokers before Kafka 2.8 give none.
    pub topic_id: Option<TopicId>,
    /// The id that the topic had when the pipeline was upgraded from format 1.
    pub upgraded_id: Option<TopicId>,
    pub first: Offset,
    pub end: Offset,
    pub leader_epoch: Option<i32>,
    /// Where the records now differ from those read, if that is before the position's last record.
    pub cut_at: Option<Offset>,
}

impl History {
    pub fn is_empty(&self) -> bool {
        *self == Self::default()
    }

    /// What a reset passes on: all that shapes the identities of rows, and nothing of how far the job had read.
    pub fn after_reset(&self) -> Self {
        let loss = self.loss.clone().map(|loss| OffsetReuse { newest: None, is_reset: true, ..loss });
        Self { topic_id: self.topic_id.clone(), loss, ..Self::default() }
    }

    /// The topic in the names of a sink's batches, which must not repeat when offsets do.
    pub fn batch_topic(&self, topic: &str) -> String {
        self.loss.as_ref().map_or_else(|| topic.to_owned(), |loss| format!("{topic}~{:08x}", loss.tag))
    }
}
