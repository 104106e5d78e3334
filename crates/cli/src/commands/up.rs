use std::sync::Arc;

use tidemark_api::{Api, ApiArgs};
use tidemark_pipeline::Pipeline;
use tidemark_runtime::{Process, ProcessArgs, RunArgs};

use super::PipelineFile;

/// Run every job in one process, creating the topics and tables that are missing
#[derive(clap::Args)]
#[command(
    after_help = "Examples:\n  tidemark up pipelines/ads.toml --dashboard\n  tidemark up pipelines/ads.toml --until-end"
)]
pub struct Args {
    #[command(flatten)]
    pipeline: PipelineFile,

    #[command(flatten)]
    run: RunArgs,

    #[command(flatten)]
    process: ProcessArgs,

    /// Also serve the dashboard and the query API [default: 127.0.0.1:8080]
    #[arg(long, value_name = "ADDR", num_args = 0..=1, default_missing_value = tidemark_api::DEFAULT_ADDRESS)]
    dashboard: Option<String>,

    #[command(flatten)]
    api: ApiArgs,
}

pub fn run(args: &Args) -> anyhow::Result<()> {
    let pipeline = Arc::new(Pipeline::load(&args.pipeline.file)?);
    let process = Process::start_unready(&args.process)?;
    args.api.protect(&process);
    if let Some(address) = &args.dashboard {
        Api::start(&process, &pipeline, tidemark_api::listen(address)?, &args.api)?;
    }
    for job in pipeline.jobs.iter().filter(|_| args.run.jobs.is_empty()) {
        if crate::services::build(&pipeline, job)?.is_none() {
            tracing::warn!("job {} is not run here, since its logic is in another program", job.name);
        }
    }
    tidemark_runtime::run(&process, &pipeline, crate::services::build, &args.run)
}
