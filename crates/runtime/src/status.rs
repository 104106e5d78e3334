//! Each job's progress as Kafka knows it, whichever copies run it and whether or not any does.

use std::collections::BTreeMap;
use std::sync::Arc;

use tidemark_core::EventTime;
use tidemark_pipeline::{Job, Pipeline};

use crate::Tally;
use crate::failure::Result;
use crate::kafka::{Cluster, Group, Seek};
use crate::records::Partition;
use crate::step::commit::Note;
use crate::topics::{JobTopics, reads};

#[derive(Clone, Debug, Default)]
pub struct JobStatus {
    pub job: String,
    /// How many copies are in its consumer group.
    pub copies: usize,
    /// Whether it has ever committed.
    pub has_started: bool,
    /// Offsets of its inputs that it has not committed. Transaction markers take offsets too.
    pub lag: u64,
    /// Records that wait between its two steps; each holds many rows.
    pub merge_lag: u64,
    pub watermark: Option<EventTime>,
    /// Since the job began or was reset.
    pub tally: Tally,
    pub state_rows: u64,
}

/// Keeps its connections, so it is cheap to ask again.
pub struct StatusReader {
    pipeline: Arc<Pipeline>,
    cluster: Cluster,
    groups: BTreeMap<String, Group>,
}

impl StatusReader {
    pub fn new(pipeline: &Arc<Pipeline>, cluster: Cluster) -> Self {
        Self { pipeline: Arc::clone(pipeline), cluster, groups: BTreeMap::new() }
    }

    /// Every job that reads a topic, in the pipeline's order.
    pub fn read(&mut self) -> Result<Vec<JobStatus>> {
        let (pipeline, all) = (Arc::clone(&self.pipeline), self.cluster.partitions_where(|_| true)?);
        pipeline.jobs.iter().filter(|job| !job.inputs.is_empty()).map(|job| self.job(job, &all)).collect()
    }

    fn job(&mut self, job: &Job, all: &[Partition]) -> Result<JobStatus> {
        let (pipeline, names) = (Arc::clone(&self.pipeline), JobTopics::new(&self.pipeline, job));
        let partitions = |wanted: &dyn Fn(&str) -> bool| -> Vec<Partition> {
            all.iter().filter(|partition| wanted(&partition.topic)).cloned().collect()
        };
        let inputs =
            partitions(&|topic| job.inputs.iter().any(|input| reads(&pipeline, &input.stream, topic)));
        let (lag, mut notes) = self.group(&job.group, &inputs)?;
        let mut status =
            JobStatus { job: job.name.clone(), has_started: !notes.is_empty(), lag, ..JobStatus::default() };
        let active = notes.iter().filter(|note| !note.idle).filter_map(|note| note.watermark).min();
        let mut watermark = active.or_else(|| notes.iter().filter_map(|note| note.watermark).max());
        notes.extend(self.group(&job.group, &partitions(&|topic| topic == names.retries))?.1);
        if job.is_stateful() {
            let (lag, merged) =
                self.group(&names.merge_group, &partitions(&|topic| topic == names.shuffle))?;
            (status.merge_lag, watermark) = (lag, merged.iter().filter_map(|note| note.watermark).min());
            notes.extend(merged);
        }
        for note in notes {
            status.tally += note.tally;
            status.state_rows += note.state_rows.unwrap_or(0);
        }
        status.watermark = watermark.map(EventTime).filter(|watermark| watermark.is_finite());
        status.copies = self.cluster.members(&job.group)?;
        Ok(status)
    }

    /// A group's lag on these partitions, and its notes.
    fn group(&mut self, name: &str, partitions: &[Partition]) -> Result<(u64, Vec<Note>)> {
        if !self.groups.contains_key(name) {
            self.groups.insert(name.to_owned(), self.cluster.group(name)?);
        }
        let positions = self.groups[name].positions(partitions)?;
        let (firsts, ends) =
            (self.cluster.offsets(partitions, Seek::First)?, self.cluster.offsets(partitions, Seek::End)?);
        let from = positions
            .iter()
            .zip(firsts)
            .map(|(position, first)| position.as_ref().map_or(first, |position| position.offset));
        let lag = from.zip(ends).map(|(from, end)| from.until(end)).sum();
        Ok((lag, positions.into_iter().flatten().map(|position| position.note).collect()))
    }
}
