//! Finds out when a job may begin to pack a topic that format 1 has read as JSON.
//!
//! That release would make a dead letter of a packed record. So each copy that can read one puts its member id
//! beside its offsets. The same commit gives the job's settings a format that the release refuses to start with.

use std::collections::BTreeSet;
use std::time::Duration;

use tidemark_engine::failure::{Failure, Result};
use tidemark_engine::records::{Outgoing, Partition};
use tidemark_engine::timer::Backoff;
use tidemark_engine::topics::OWNERS_TOPIC;
use tidemark_pipeline::{Job, Pipeline};

use crate::cluster::{Cluster, Group};
use crate::produce::Publisher;
use crate::stop::Stop;

/// An old copy that was starting during one look has joined its group by the next.
const SECOND_LOOK: Duration = Duration::from_secs(5);

/// The key in the owners topic that says that the wait is over. No topic has a slash in its name.
pub(crate) fn key(pipeline: &str, topic: &str) -> String {
    format!("{pipeline}/packed/{topic}")
}

impl Cluster {
    /// Whether a copy of format 1 may still be reading the topic. Call it after [`Cluster::prepare`].
    pub fn may_have_old_readers(&self, topic: &str) -> bool {
        let upgraded = self.upgraded();
        upgraded.ids.contains_key(topic) && !upgraded.packed.contains(topic)
    }

    /// Waits until every job that reads the topic takes packed records. Says whether that came before a stop.
    pub fn wait_for_new_readers(&self, pipeline: &Pipeline, topic: &str, stop: &Stop) -> Result<bool> {
        let reads = |job: &&Job| job.inputs.iter().any(|input| input.stream.topic() == Some(topic));
        let readers = pipeline.jobs.iter().map(|job| &**job).filter(reads);
        let readers = readers.map(|job| Ok((job, self.group(&job.group)?))).collect::<Result<Vec<_>>>()?;
        let (mut backoff, mut told, mut were_new) = (Backoff::default(), None, false);
        loop {
            let are_new = match self.old_reader(topic, &readers) {
                Ok(None) => true,
                Ok(Some(job)) => {
                    if told.replace(job) != Some(job) {
                        tracing::info!(
                            "topic {topic} stays JSON until job {job} runs only copies of this release and file, \
                             each with a partition of it"
                        );
                    }
                    false
                }
                Err(Failure::Transient(_)) => false,
                Err(fatal) => return Err(fatal),
            };
            if are_new && were_new {
                self.note_packed(pipeline, topic)?;
                return Ok(true);
            }
            were_new = are_new;
            if stop.sleep(if are_new { SECOND_LOOK } else { backoff.fail() }) {
                return Ok(false);
            }
        }
    }

    fn old_reader<'a>(&self, topic: &str, readers: &[(&'a Job, Group)]) -> Result<Option<&'a str>> {
        let partitions: Vec<Partition> = self.partitions(topic)?;
        for (job, group) in readers {
            let positions = group.positions(&partitions)?.into_iter().flatten();
            let new: BTreeSet<String> = positions.filter_map(|position| position.note.packs_reader).collect();
            let members = self.member_ids(&job.group)?;
            if new.is_empty() || members.is_none_or(|members| !members.is_subset(&new)) {
                return Ok(Some(&job.name));
            }
        }
        Ok(None)
    }

    /// If Kafka does not take the note, the next start only has to look again.
    fn note_packed(&self, pipeline: &Pipeline, topic: &str) -> Result<()> {
        tracing::info!(
            "every job that reads topic {topic} takes packed records, so its rows are packed from now on"
        );
        let (publisher, key) = (Publisher::at_once(&self.kafka)?, key(&pipeline.name, topic));
        let note =
            Outgoing { partition: Some(0), key: Some(key.as_bytes()), value: Some(b"true"), stamp: None };
        match publisher.send(OWNERS_TOPIC, note).and_then(|()| publisher.flush()) {
            Err(Failure::Transient(_)) => Ok(()),
            result => result,
        }
    }
}
