//! What a service gives the runtime for each of its jobs.

use std::sync::{Arc, Mutex};

use tidemark_core::Logic;
use tidemark_pipeline::{Job, JobKind, Pipeline, Stream};

use crate::kafka::Cluster;
use crate::monitor::JobReport;
use crate::step::budget::Budget;
use crate::step::finish::{Done, Finish};
use crate::step::{Kind, StepPlan};
use crate::topics::JobTopics;
use crate::{Sink, Stop};

pub enum Work {
    /// Reads streams and makes one, exactly once.
    Logic(Arc<dyn Logic>),
    Sink(Box<dyn Sink>),
    /// Reads no topic, as a collector does. It runs on its own thread, once the topics exist.
    Task(Task),
}

pub type Task = Box<dyn FnOnce(&TaskContext) -> anyhow::Result<()> + Send>;

pub struct TaskContext {
    pub cluster: Arc<Cluster>,
    pub report: Arc<JobReport>,
    pub stop: Stop,
    /// This copy's name, which a restarted copy gets again.
    pub instance: String,
    /// Return once what is there now has been worked off.
    pub until_end: bool,
    /// The process's runtime, for a server.
    pub tokio: tokio::runtime::Handle,
}

/// A service: gives the work for a job of its kind, and `None` for any other. It talks to no server.
pub type Build = fn(&Arc<Pipeline>, &Arc<Job>) -> anyhow::Result<Option<Work>>;

pub(crate) enum Runner {
    Step(Box<StepPlan>),
    Task(Task),
}

/// One thread's share of a job.
pub(crate) struct Unit {
    pub job: Arc<Job>,
    pub report: Arc<JobReport>,
    pub runner: Runner,
    pub done: Done,
}

impl Work {
    pub(crate) fn into_units(
        self,
        pipeline: &Arc<Pipeline>,
        job: &Arc<Job>,
        report: &Arc<JobReport>,
    ) -> Vec<Unit> {
        let step = |kind| {
            let (pipeline, topics) = (Arc::clone(pipeline), JobTopics::new(pipeline, job));
            let budget = Arc::new(Budget::new(&pipeline.kafka));
            Runner::Step(Box::new(StepPlan {
                pipeline,
                job: Arc::clone(job),
                topics,
                kind,
                report: Arc::clone(report),
                budget,
                finish: None,
            }))
        };
        let runners = match self {
            Self::Logic(logic) if job.is_stateful() => {
                vec![step(Kind::Read(Arc::clone(&logic))), step(Kind::Merge(logic))]
            }
            Self::Logic(logic) => vec![step(Kind::Read(logic))],
            Self::Sink(sink) => vec![step(Kind::Deliver(Arc::new(Mutex::new(sink))))],
            Self::Task(task) => vec![Runner::Task(task)],
        };
        let unit =
            |runner| Unit { job: Arc::clone(job), report: Arc::clone(report), runner, done: Done::default() };
        runners.into_iter().map(unit).collect()
    }
}

/// Has each step end with its input, after the steps that write that input.
pub(crate) fn end_with_input(pipeline: &Pipeline, units: &mut [Unit], closes: bool) {
    let mut writers = std::collections::BTreeMap::<String, Vec<Done>>::new();
    // What another process wrote may still lack its transaction's markers, just as our own output may.
    for job in pipeline.jobs.iter().filter(|job| job.made().is_some()) {
        let names = JobTopics::new(pipeline, job);
        writers.extend(names.output.into_iter().chain([names.progress]).map(|topic| (topic, Vec::new())));
    }
    for unit in units.iter() {
        let names = JobTopics::new(pipeline, &unit.job);
        let mut written = match &unit.runner {
            Runner::Step(plan) if unit.job.is_stateful() && !plan.is_merge() => vec![names.shuffle],
            _ if matches!(unit.job.kind, JobKind::Collect(_)) => {
                unit.job.output.iter().filter_map(|fed| fed.topic()).map(str::to_owned).collect()
            }
            _ => names.output.into_iter().chain([names.progress]).collect(),
        };
        // A job cannot be waited for by a stream that it reads itself.
        if !follows(pipeline, &unit.job, Stream::DEAD_LETTERS) {
            written.push(names.dead_letters);
            if !follows(pipeline, &unit.job, Stream::LATE_EVENTS) {
                written.push(names.late_events);
            }
        }
        written.into_iter().for_each(|topic| writers.entry(topic).or_default().push(unit.done.clone()));
    }
    let mut finish = Finish::new(writers);
    finish.closes = closes;
    for unit in units {
        if let Runner::Step(plan) = &mut unit.runner {
            plan.finish = Some(finish.clone());
        }
    }
}

/// Whether a job reads a stream, directly or through other jobs.
pub(crate) fn follows(pipeline: &Pipeline, job: &Job, stream: &str) -> bool {
    job.inputs.iter().any(|input| {
        let maker = input.stream.maker.as_deref().and_then(|maker| pipeline.job(maker));
        input.stream.name == stream || maker.is_some_and(|maker| follows(pipeline, maker, stream))
    })
}
