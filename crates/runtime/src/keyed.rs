//! One's own logic for a `[custom.NAME]` job: state for each key, rows in, rows out, and a time-out.
//!
//! Implement [`Keyed`] and hand it to [`work`]. Routing, saving and exactly-once are then the runtime's care.
//! `examples/sessions.rs` is a whole program.

mod operator;
mod route;
mod waiting;

use std::sync::Arc;

use anyhow::{Context, bail};
use serde::Serialize;
use serde::de::DeserializeOwned;
use tidemark_core::codec::Reader;
use tidemark_core::{EventTime, Fault, Logic, Operator, Prepare, Value};
use tidemark_pipeline::{Job, JobKind, Limits, Pipeline, Stream};

use crate::Work;

/// Logic that is called for one key at a time.
///
/// After a crash the same calls are made again from the last commit. So all that they change must be in the
/// [`Group`], and they should depend on nothing else that changes, such as the clock.
pub trait Keyed: Send + Sync + Sized + 'static {
    /// Read from the columns of the job's input, by name. A row that does not fit is a dead letter.
    type Input: DeserializeOwned;
    /// Saved as JSON, so a field added later needs `#[serde(default)]`.
    type State: Serialize + DeserializeOwned + Send;
    /// Has the job's `fields`. One that does not fit them is a dead letter.
    type Output: Serialize;

    /// If true, a row waits until the watermark has passed it, and rows and time-outs come in the order of
    /// event time. A replay then gives the same rows as the live run. If false, rows come as they arrive.
    const IN_ORDER: bool = true;

    fn on_row(&self, row: Self::Input, group: &mut Group<'_, Self>);

    /// Called when the watermark has passed the group's time-out, which has been cleared.
    fn on_timeout(&self, _group: &mut Group<'_, Self>) {}
}

/// One key during one call. A key with neither state nor time-out is forgotten.
pub struct Group<'a, K: Keyed> {
    pub state: Option<K::State>,
    /// When to call [`Keyed::on_timeout`]. A time that has passed means at once; but one that `on_timeout`
    /// sets is dropped unless it is later than [`time`](Self::time), or if the input has ended.
    pub timeout: Option<EventTime>,
    key: &'a [u8],
    time: EventTime,
    emitted: Vec<K::Output>,
}

impl<K: Keyed> Group<'_, K> {
    /// The event time of the row or the time-out.
    pub fn time(&self) -> EventTime {
        self.time
    }

    /// The values of the job's `by` columns.
    pub fn key(&self) -> Vec<Value<'_>> {
        let mut key = Reader::new(self.key);
        std::iter::from_fn(|| key.value().ok()).collect()
    }

    /// Its event time is its `time` column, if the job names one, and otherwise [`time`](Self::time).
    /// A row with an earlier time than that may be late for the jobs that read it.
    pub fn emit(&mut self, row: K::Output) {
        self.emitted.push(row);
    }
}

/// The work for a `[custom]` job that runs `logic`.
pub fn work(pipeline: &Pipeline, job: &Arc<Job>, logic: impl Keyed) -> anyhow::Result<Work> {
    let JobKind::Custom(custom) = &job.kind else {
        bail!("`{}` is declared in [{}], and one's own logic needs [custom]", job.name, job.kind.section());
    };
    let output = job.output.clone().context("a custom job makes a stream")?;
    let plan = Plan { logic, job: Arc::clone(job), by: custom.by.clone(), output, limits: pipeline.limits };
    Ok(Work::Logic(Arc::new(Custom(Arc::new(plan)))))
}

/// What all the steps of one job share.
struct Plan<K> {
    logic: K,
    job: Arc<Job>,
    by: Vec<usize>,
    output: Arc<Stream>,
    limits: Limits,
}

struct Custom<K>(Arc<Plan<K>>);

impl<K: Keyed> Logic for Custom<K> {
    fn prepare(&self) -> Result<Box<dyn Prepare>, Fault> {
        Ok(Box::new(route::Route::new(Arc::clone(&self.0))))
    }

    fn operator(&self) -> Option<Box<dyn Operator>> {
        Some(Box::new(operator::KeyedOperator::new(Arc::clone(&self.0))))
    }
}
