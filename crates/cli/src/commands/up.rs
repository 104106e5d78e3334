use std::sync::Arc;

use tidemark_pipeline::Pipeline;
use tidemark_runtime::{Process, ProcessArgs, RunArgs};

use super::PipelineFile;

/// Run every job in one process, creating the topics and tables that are missing
#[derive(clap::Args)]
#[command(
    after_help = "Examples:\n  tidemark up pipelines/ads.toml\n  tidemark up pipelines/ads.toml --until-end"
)]
pub struct Args {
    #[command(flatten)]
    pipeline: PipelineFile,

    #[command(flatten)]
    run: RunArgs,

    #[command(flatten)]
    process: ProcessArgs,
}

pub fn run(args: &Args) -> anyhow::Result<()> {
    let pipeline = Arc::new(Pipeline::load(&args.pipeline.file)?);
    let process = Process::start(&args.process)?;
    for job in pipeline.jobs.iter().filter(|_| args.run.jobs.is_empty()) {
        if crate::services::build(&pipeline, job)?.is_none() {
            tracing::warn!("job {} is not run here, since its logic is in another program", job.name);
        }
    }
    tidemark_runtime::run(&process, &pipeline, crate::services::build, &args.run)
}
