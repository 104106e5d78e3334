//! Brings files, lines from a socket and HTTP posts into a stream's topic.
//!
//! It only turns input into records: JSON, or lines for a stream with a `pattern`. It must never judge them by the
//! stream's fields: each job that reads the topic does so, as it does for any other producer.

mod files;
mod network;
mod pending;

use std::sync::Arc;

use tidemark_kafka::Publisher;
use tidemark_pipeline::{Collect, Job, JobKind, Pipeline};
use tidemark_runtime::{TaskContext, Work};

use pending::PendingRecords;

/// The work of a `[collect]` job.
pub fn build(pipeline: &Arc<Pipeline>, job: &Arc<Job>) -> anyhow::Result<Option<Work>> {
    let (pipeline, job) = (Arc::clone(pipeline), Arc::clone(job));
    let is_ours = matches!(job.kind, JobKind::Collect(_));
    let task = move |context: &TaskContext| {
        let (JobKind::Collect(collect), Some(stream)) = (&job.kind, &job.output) else { return Ok(()) };
        let mut pending = PendingRecords::new(&pipeline, &job, stream);
        let trouble = |reason: &str| context.report.set_trouble(Some(reason.to_owned()));
        context.cluster.patiently(&context.stop, &trouble, || {
            pending.load_topic_limits(&Publisher::new(&pipeline.kafka)?)
        })?;
        context.report.set_trouble(None);
        match collect {
            Collect::Files(settings) => files::run(settings, &pipeline, &job, pending, context),
            // `--until-end` works off a backlog, and a socket or an HTTP port has none.
            _ if context.until_end => Ok(()),
            Collect::Socket(socket) => network::socket::run(&job.name, socket, pending, context),
            Collect::Http(settings) => network::http::run(&job.name, settings, pending, context),
        }
    };
    Ok(is_ours.then(|| Work::Task(Box::new(task))))
}
