//! Where the input ends, for a run that works off what the topics hold and then exits.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, PoisonError};

use super::log::{Log, Seek};
use crate::failure::Result;
use crate::records::{Offset, Partition};

/// Set once a step has ended.
#[derive(Clone, Debug, Default)]
pub(crate) struct Done(Arc<AtomicBool>);

impl Done {
    pub fn set(&self) {
        self.0.store(true, Ordering::Release);
    }

    pub fn is_set(&self) -> bool {
        self.0.load(Ordering::Acquire)
    }
}

/// Shared by the steps of a process, so that all readers of a topic stop at the same records.
#[derive(Clone, Default)]
pub(crate) struct Finish {
    /// For each topic that this process writes, the steps that write it.
    writers: Arc<BTreeMap<String, Vec<Done>>>,
    ends: Arc<Mutex<BTreeMap<String, Vec<Offset>>>>,
    /// The input is over for good, so its end closes every window. Only the simulation knows that.
    pub closes: bool,
}

impl Finish {
    pub fn new(writers: BTreeMap<String, Vec<Done>>) -> Self {
        Self { writers: Arc::new(writers), ..Self::default() }
    }

    /// The end of a partition, which is known once the steps that write it have ended.
    pub fn end(&self, partition: &Partition, log: &dyn Log) -> Result<Option<Offset>> {
        let writers = self.writers.get(&*partition.topic);
        if !writers.into_iter().flatten().all(Done::is_set) {
            return Ok(None);
        }
        let mut ends = self.ends.lock().unwrap_or_else(PoisonError::into_inner);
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
