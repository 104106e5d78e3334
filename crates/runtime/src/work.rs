//! What a service gives the runtime for each of its jobs.

use std::sync::Arc;

use tidemark_core::Logic;
use tidemark_engine::input::{Done, InputEnd, TopicWriter};
use tidemark_engine::sink::Sink;
use tidemark_engine::step::{IntoJobCode, JobCode, StepPlan};
use tidemark_kafka::{Cluster, Stop};
use tidemark_pipeline::{Job, Pipeline};

use crate::monitor::JobReport;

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

impl IntoJobCode for Work {
    fn into_job_code(self) -> Option<JobCode> {
        match self {
            Self::Logic(logic) => Some(JobCode::Logic(logic)),
            Self::Sink(sink) => Some(JobCode::Sink(sink)),
            Self::Task(_) => None,
        }
    }
}

impl Work {
    pub(crate) fn into_units(
        self,
        pipeline: &Arc<Pipeline>,
        job: &Arc<Job>,
        report: &Arc<JobReport>,
    ) -> Vec<Unit> {
        let steps = |code| {
            let plans = StepPlan::of_job(pipeline, job, code, Arc::<JobReport>::clone(report));
            plans.into_iter().map(|plan| Runner::Step(Box::new(plan))).collect()
        };
        let runners: Vec<Runner> = match self {
            Self::Logic(logic) => steps(JobCode::Logic(logic)),
            Self::Sink(sink) => steps(JobCode::Sink(sink)),
            Self::Task(task) => vec![Runner::Task(task)],
        };
        let unit =
            |runner| Unit { job: Arc::clone(job), report: Arc::clone(report), runner, done: Done::default() };
        runners.into_iter().map(unit).collect()
    }
}

/// Has each step end with its input, after the units that write that input.
pub(crate) fn end_with_input(pipeline: &Pipeline, units: &mut [Unit]) {
    let writers = units.iter().map(|unit| TopicWriter {
        job: &unit.job,
        writes_shuffle: matches!(&unit.runner, Runner::Step(plan) if plan.writes_shuffle()),
        done: &unit.done,
    });
    let end = InputEnd::new(pipeline, writers);
    for unit in units {
        if let Runner::Step(plan) = &mut unit.runner {
            plan.input_end = Some(end.clone());
        }
    }
}
