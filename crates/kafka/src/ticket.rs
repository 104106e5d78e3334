//! What it takes to commit offsets for a member of a group.

use std::sync::Arc;

use rdkafka::TopicPartitionList;
use rdkafka::consumer::ConsumerGroupMetadata;
use tidemark_engine::commit::{OffsetMetadata, Position};
use tidemark_engine::failure::Result;
use tidemark_engine::records::Partition;

use crate::reader::list_of;

pub(crate) struct GroupTicket {
    pub group: Arc<ConsumerGroupMetadata>,
    /// The member's id, if each offset is to name it.
    pub signature: Option<String>,
}

pub(crate) struct GroupOffsets {
    pub group: Arc<ConsumerGroupMetadata>,
    pub offsets: TopicPartitionList,
}

impl GroupTicket {
    pub fn offsets(&self, positions: &[(Partition, Position)]) -> Result<GroupOffsets> {
        Ok(GroupOffsets { group: Arc::clone(&self.group), offsets: offset_list(positions, &self.signature)? })
    }
}

pub(crate) fn offset_list(
    positions: &[(Partition, Position)],
    signature: &Option<String>,
) -> Result<TopicPartitionList> {
    let offsets = list_of(
        positions.iter().map(|(partition, position)| (partition, rdkafka::Offset::Offset(position.offset.0))),
    )?;
    for (mut entry, (_, position)) in offsets.elements().into_iter().zip(positions) {
        let note = OffsetMetadata { packs_reader: signature.clone(), ..position.note.clone() };
        entry.set_metadata(note.to_text());
    }
    Ok(offsets)
}
