//! The identity of a source record, by which sinks recognise a row that comes again.

use tidemark_core::RowId;

use super::history::{History, PartitionInfo, TopicId};
use crate::records::Partition;

/// A row's identity has its record's leader epoch above this many bits of offset, so ids still sort by arrival.
const OFFSET_BITS: u32 = 48;

/// A topic's name, with its id unless format 1 has read it. It changes when the topic is made again.
pub fn incarnation(topic: &str, id: &Option<TopicId>, upgraded_id: &Option<TopicId>) -> String {
    match id {
        Some(text) if id != upgraded_id => format!("{topic}~{text}"),
        _ => topic.to_owned(),
    }
}

/// Gives a partition's records their identities.
///
/// Format 1 made them from topic, partition and offset alone. Those are in users' tables, so a topic that it has
/// read keeps such plain identities until records are lost.
#[derive(Clone, Copy, Debug)]
pub struct Identities {
    source: RowId,
    plain_until: i32,
}

impl Identities {
    pub fn new(partition: &Partition, history: &History, found: &PartitionInfo) -> Self {
        let mut name = incarnation(&partition.topic, &found.topic_id, &found.upgraded_id);
        let is_plain = name == *partition.topic;
        let loss = history.loss.clone().unwrap_or_default();
        name.extend(loss.salt.map(|salt| format!("~{salt:08x}")));
        Self {
            source: RowId::of_source(&name, partition.index as u32),
            plain_until: if is_plain { loss.plain_until.unwrap_or(i32::MAX) } else { -1 },
        }
    }

    /// The identity of offset 0 in this leader epoch. A record's own is that with its offset added.
    pub fn base(&self, leader_epoch: Option<i32>) -> RowId {
        let epoch = leader_epoch.filter(|epoch| *epoch > self.plain_until).unwrap_or(0);
        self.source.at((epoch as u64) << OFFSET_BITS)
    }
}
