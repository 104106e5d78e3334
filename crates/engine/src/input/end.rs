//! Where the input ends, for a run that works off what the topics hold and then exits.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};

use tidemark_core::sync::lock;
use tidemark_pipeline::{Job, JobKind, Pipeline, Stream};

use crate::failure::Result;
use crate::lineage::follows;
use crate::log::{Log, Seek};
use crate::records::{Offset, Partition};
use crate::topics::JobTopics;

/// Set once a step has ended.
#[derive(Clone, Debug, Default)]
pub struct Done(Arc<AtomicBool>);

impl Done {
    pub fn set(&self) {
        self.0.store(true, Ordering::Release);
    }

    pub fn is_set(&self) -> bool {
        self.0.load(Ordering::Acquire)
    }
}

/// One step of a job, or a job that has no steps, as a writer of topics.
pub struct TopicWriter<'a> {
    pub job: &'a Job,
    /// It is the read step of a job with state.
    pub writes_shuffle: bool,
    pub done: &'a Done,
}

impl TopicWriter<'_> {
    fn topics(&self, pipeline: &Pipeline) -> Vec<String> {
        let (job, names) = (self.job, JobTopics::new(pipeline, self.job));
        let mut written = if self.writes_shuffle {
            vec![names.shuffle]
        } else if matches!(job.kind, JobKind::Collect(_)) {
            job.output.iter().filter_map(|fed| fed.topic()).map(str::to_owned).collect()
        } else {
            names.output.into_iter().chain([names.progress]).collect()
        };
        // A topic cannot wait for a job that reads it, or neither would end.
        if !follows(pipeline, job, Stream::DEAD_LETTERS) {
            written.push(names.dead_letters);
            if !follows(pipeline, job, Stream::LATE_EVENTS) {
                written.push(names.late_events);
            }
        }
        written
    }
}

/// Shared by the steps of a process, so that all readers of a topic stop at the same records.
#[derive(Clone, Default)]
pub struct InputEnd {
    /// For each topic that this process writes, the steps that write it.
    writers: Arc<BTreeMap<String, Vec<Done>>>,
    ends: Arc<Mutex<BTreeMap<String, Vec<Offset>>>>,
    /// The input is over for good, so its end closes every window. Only the simulation knows that.
    pub closes: bool,
}

impl InputEnd {
    /// Has each topic end once the threads that write it are done.
    pub fn new<'a>(pipeline: &Pipeline, threads: impl IntoIterator<Item = TopicWriter<'a>>) -> Self {
        let mut writers = BTreeMap::<String, Vec<Done>>::new();
        // What another process wrote may still lack its transaction's markers, just as our own output may.
        for job in pipeline.jobs.iter().filter(|job| job.made().is_some()) {
            let names = JobTopics::new(pipeline, job);
            writers.extend(names.output.into_iter().chain([names.progress]).map(|topic| (topic, Vec::new())));
        }
        for thread in threads {
            for topic in thread.topics(pipeline) {
                writers.entry(topic).or_default().push(thread.done.clone());
            }
        }
        Self { writers: Arc::new(writers), ..Self::default() }
    }

    /// The end of a partition, which is known once the steps that write it have ended.
    pub fn end(&self, partition: &Partition, log: &dyn Log) -> Result<Option<Offset>> {
        let writers = self.writers.get(&*partition.topic);
        if !writers.into_iter().flatten().all(Done::is_set) {
            return Ok(None);
        }
        let mut ends = lock(&self.ends);
        if !ends.contains_key(&*partition.topic) {
            let partitions = log.partitions(&partition.topic)?;
            // Our own last transaction may still lack its markers. Another's open one is not waited for.
            let found = match writers {
                Some(_) => log.offsets(&partitions, Seek::End)?,
                None => log.stable_ends(&partitions)?,
            };
            ends.insert(partition.topic.to_string(), found);
        }
        Ok(Some(ends[&*partition.topic].get(partition.index as usize).copied().unwrap_or_default()))
    }
}
