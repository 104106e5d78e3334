//! What a job's `offsets` topic says of its past, read before a reset clears it.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use tidemark_core::{EventTime, Fault};
use tidemark_engine::commit::{OffsetMetadata, Position};
use tidemark_engine::failure::Result;
use tidemark_engine::input::{History, OffsetReuse};
use tidemark_engine::records::{Buffer, Outgoing, Partition};
use tidemark_engine::state::JobMetadata;
use tidemark_engine::topics::JobTopics;
use tidemark_kafka::Cluster;
use tidemark_pipeline::{Job, Pipeline};

const LAST_RESET: &[u8] = b"last_reset";

/// What one reset found out, for the next. The positions that showed it are gone by then.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub(super) struct LastReset {
    /// When the reset was made, by the clock.
    pub at: i64,
    /// The [`Loss`](super::loss::Loss) of the job's inputs.
    pub lost_before: Option<i64>,
    pub stopped_before: Option<i64>,
    pub is_partial: bool,
    /// The job's topic, and where each partition ended. The records before that are of the job's old settings.
    pub output: Option<(String, BTreeMap<i32, i64>)>,
}

impl LastReset {
    pub fn write(&self, metadata: &mut Buffer) {
        let value = serde_json::to_vec(self).unwrap_or_default();
        metadata.push(Outgoing {
            partition: Some(0),
            key: Some(LAST_RESET),
            value: Some(&value),
            stamp: None,
        });
    }
}

#[derive(Debug, Default)]
pub(super) struct Saved {
    pub metadata: JobMetadata,
    pub positions: BTreeMap<Partition, Position>,
    pub last_reset: LastReset,
    /// The positions on the partitions that exist, as the job would have them if it went on now.
    pub histories: BTreeMap<Partition, History>,
}

impl Saved {
    /// `topics` are those that exist.
    pub fn read(
        cluster: &Cluster,
        pipeline: &Pipeline,
        job: &Job,
        topics: &BTreeMap<String, usize>,
    ) -> Result<Self> {
        let JobTopics { offsets, shuffle, retries, .. } = JobTopics::new(pipeline, job);
        if !topics.contains_key(&offsets) {
            return Ok(Self::default());
        }
        let table = cluster.table(&Partition::new(&offsets, 0))?;
        let last_reset = table.get(LAST_RESET).map(|json| serde_json::from_slice(json)).transpose();
        let last_reset = last_reset
            .map_err(|_| Fault::Damaged("the offsets topic holds a record that is not Tidemark's"))?;
        let (metadata, mut positions) = (JobMetadata::from_table(table)?, BTreeMap::new());
        for partition in metadata
            .partitions()
            .filter(|partition| *partition.topic != retries && *partition.topic != shuffle)
        {
            positions.extend(metadata.position(&partition)?.map(|position| (partition, position)));
        }
        if job.is_sink() && !positions.is_empty() {
            // The copy of a sink's offsets in its metadata trails the group's.
            let known: Vec<_> =
                positions.keys().filter(|partition| exists(topics, partition)).cloned().collect();
            for (partition, committed) in known.iter().zip(cluster.group(&job.group)?.positions(&known)?) {
                if let Some(later) = committed.filter(|it| it.offset > positions[partition].offset) {
                    positions.insert(partition.clone(), later);
                }
            }
        }
        let mut saved =
            Self { metadata, positions, last_reset: last_reset.unwrap_or_default(), ..Self::default() };
        saved.compare(cluster, topics)?;
        Ok(saved)
    }

    /// Compares each position's topic id and leader epoch with the broker's.
    fn compare(&mut self, cluster: &Cluster, topics: &BTreeMap<String, usize>) -> Result<()> {
        let mut positions = self.positions.clone();
        // A job that has not run since its last reset has only what that passed on.
        for (topic, histories) in self.metadata.beginning.iter().flat_map(|beginning| &beginning.histories) {
            for (index, history) in histories {
                let note = OffsetMetadata { history: history.clone(), ..OffsetMetadata::default() };
                positions
                    .entry(Partition::new(topic, *index))
                    .or_insert(Position { note, ..Position::default() });
            }
        }
        positions.retain(|partition, _| exists(topics, partition));
        let asked =
            positions.iter().map(|(partition, position)| (partition.clone(), position.note.history.last));
        for (found, (partition, mut position)) in
            cluster.inspect(&asked.collect::<Vec<_>>())?.iter().zip(positions)
        {
            position.assume_upgraded_id(found);
            position.reconcile(&partition, found);
            self.histories.insert(partition, position.note.history);
        }
        Ok(())
    }

    /// The loss of records that the job had read, unless an earlier reset has dealt with it.
    pub fn loss(&self, partition: &Partition) -> Option<&OffsetReuse> {
        self.histories.get(partition)?.loss.as_ref().filter(|loss| !loss.is_reset)
    }

    /// Whether the job reads its event time otherwise than it did, so that old and new times cannot be compared.
    pub fn is_retimed(&self, job: &Job) -> bool {
        let present = job.fingerprint.iter().find(|(name, _)| name == "time");
        self.metadata.saved_setting("time").zip(present).is_some_and(|(saved, (_, present))| saved != present)
    }

    /// The newest event time, or watermark, that the job had come to on any partition.
    pub fn newest(&self) -> EventTime {
        self.positions.values().filter_map(newest).max().unwrap_or(EventTime::MIN)
    }
}

/// The newest event time, or watermark, in a position's metadata. A sink keeps none.
pub(super) fn newest(position: &Position) -> Option<EventTime> {
    position.note.newest.iter().copied().map(EventTime).filter(|time| time.is_finite()).max()
}

pub(super) fn exists(topics: &BTreeMap<String, usize>, partition: &Partition) -> bool {
    topics.get(&*partition.topic).is_some_and(|count| (partition.index as usize) < *count)
}
