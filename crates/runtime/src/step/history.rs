//! Whether a partition still holds the records that a saved offset counted.
//!
//! An offset names a record only within one topic id and one line of leaders. A topic that is made again starts
//! at 0, and after an unclean election new records take the offsets of those that were cut off. So a position
//! carries both, and the records after such a loss get identities that no earlier record had.

use serde::{Deserialize, Serialize};
use tidemark_core::{EventTime, RowId};

use super::commit::Position;
use crate::records::{Offset, Partition};

/// A row's identity has its record's leader epoch above this many bits of offset, so ids still sort by arrival.
const OFFSET_BITS: u32 = 48;

/// The id that Kafka gives a topic when it is created, in hex.
pub(crate) type TopicId = String;

/// What a position knows of its partition. Format 1 saved none of it.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct History {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub topic_id: Option<TopicId>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub last: Option<LastRecord>,
    /// The partition was once found to end before the offset. It may have grown past it since.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub was_short: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub loss: Option<Loss>,
}

/// The offset that follows the last record read, and that record's leader epoch.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct LastRecord(pub i64, pub i32);

/// What is remembered for good once records that the job had read are gone and their offsets are used again.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Loss {
    /// Sets the batches since the last loss apart from all earlier ones.
    pub tag: u32,
    /// The newest event time that the job had read before it, if the job keeps track of that.
    pub newest: Option<i64>,
    /// The last leader epoch whose records have plain identities, after the first truncation.
    pub plain_until: Option<i32>,
    /// Takes the place of the topic's id in identities, where that id does not set the new records apart.
    pub salt: Option<u32>,
    /// A reset has taken it into account, and keeps its own record of what it cost.
    pub is_reset: bool,
}

/// A partition as the broker has it now.
#[derive(Clone, Debug, Default)]
pub(crate) struct Found {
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

/// Why a job cannot simply go on from its position.
pub(crate) enum Gap {
    /// Retention removed unread records.
    Removed(String),
    /// Records that were read are gone, and others have or will get their offsets.
    Replaced(String),
    /// The same, but only the partition's present length shows it.
    Short(String),
}

impl Gap {
    pub fn text(&self) -> &str {
        let (Self::Removed(text) | Self::Replaced(text) | Self::Short(text)) = self;
        text
    }
}

impl Position {
    /// For the copy in the `offsets` topic, which outlasts its topic as a group's offset does not. One that
    /// format 1 saved is of the topic that was there at the upgrade.
    pub(crate) fn assume_upgraded_id(&mut self, found: &Found) {
        let id = &mut self.note.history.topic_id;
        *id = id.take().or_else(|| found.upgraded_id.clone());
    }

    /// Compares it with the partition, and moves it to where a job that accepts any gap goes on.
    pub(crate) fn reconcile(&mut self, partition: &Partition, found: &Found) -> Option<Gap> {
        let (offset, history) = (self.offset, &mut self.note.history);
        let old_id =
            history.topic_id.clone().filter(|id| found.topic_id.as_ref().is_some_and(|now| now != id));
        history.topic_id = found.topic_id.clone();
        // A sink may have written all of a batch that it had only claimed.
        let used = self.note.claim.map_or(offset, |claim| offset.max(Offset(claim)));
        if let Some(old_id) = old_id {
            let (topic, new_id) = (&partition.topic, found.topic_id.as_deref().unwrap_or_default());
            let loss = self.start_again(found.first, found);
            (loss.plain_until, loss.salt) = (None, (found.upgraded_id == found.topic_id).then_some(loss.tag));
            return Some(Gap::Replaced(format!(
                "topic {topic} was deleted and made again (its id was {old_id} and is now {new_id}) after the job \
                 had read partition {} up to offset {offset}",
                partition.index
            )));
        }
        if let Some((cut_at, LastRecord(_, epoch))) = found.cut_at.filter(|at| *at < used).zip(history.last) {
            let loss = self.start_again(cut_at.min(offset).max(found.first), found);
            loss.plain_until.get_or_insert(epoch);
            return Some(Gap::Replaced(format!(
                "{partition} was cut short at offset {cut_at}, as by an unclean leader election, after the job had \
                 read it up to offset {used}"
            )));
        }
        // Only transaction markers lie between the last record and the offset, unless a new leader replaced them.
        if let Some(LastRecord(next, epoch)) = history.last
            && found.leader_epoch != Some(epoch)
            && self.note.claim.is_none()
        {
            self.offset = offset.min(Offset(next).max(found.first));
        }
        if found.cut_at.is_some() || history.last.is_some_and(|last| last.0 < found.first.0) {
            history.last = None;
        }
        if self.offset > found.end || history.was_short {
            let loss = self.start_again(found.first, found);
            loss.salt = Some(loss.tag);
            return Some(Gap::Short(format!(
                "the job is at offset {offset} of {partition}, which has since been shorter than that and now ends \
                 at {}: it was cut short or made anew",
                found.end
            )));
        }
        (offset < found.first).then(|| {
            self.offset = found.first;
            let last = found.first.0 - 1;
            Gap::Removed(format!(
                "offsets {offset} to {last} of {partition} were removed before the job read them"
            ))
        })
    }

    fn start_again(&mut self, offset: Offset, found: &Found) -> &mut Loss {
        let history = &mut self.note.history;
        let loss = history.loss.get_or_insert_default();
        let cause = format!("{} {:?} {:?} {}", loss.tag, found.topic_id, history.last, self.offset);
        loss.is_reset = false;
        loss.tag = RowId::of_bytes(cause.as_bytes()).0 as u32;
        loss.newest = self
            .note
            .newest
            .iter()
            .copied()
            .filter(|time| EventTime(*time).is_finite())
            .chain(loss.newest)
            .max();
        (self.offset, self.note.claim, history.last, history.was_short) = (offset, None, None, false);
        loss
    }
}

impl History {
    pub fn is_empty(&self) -> bool {
        *self == Self::default()
    }

    /// What a reset passes on: all that shapes the identities of rows, and nothing of how far the job had read.
    pub fn after_reset(&self) -> Self {
        let loss = self.loss.clone().map(|loss| Loss { newest: None, is_reset: true, ..loss });
        Self { topic_id: self.topic_id.clone(), loss, ..Self::default() }
    }

    /// The topic in the names of a sink's batches, which must not repeat when offsets do.
    pub fn batch_topic(&self, topic: &str) -> String {
        self.loss.as_ref().map_or_else(|| topic.to_owned(), |loss| format!("{topic}~{:08x}", loss.tag))
    }
}

/// A topic's name, with its id unless format 1 has read it. It changes when the topic is made again.
pub(crate) fn incarnation(topic: &str, id: &Option<TopicId>, upgraded_id: &Option<TopicId>) -> String {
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
pub(crate) struct Identities {
    source: RowId,
    plain_until: i32,
}

impl Identities {
    pub fn new(partition: &Partition, history: &History, found: &Found) -> Self {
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
