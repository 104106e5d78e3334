//! The `tidemark-api` command.

use std::path::PathBuf;
use std::process::ExitCode;
use std::sync::Arc;

use clap::Parser;
use tidemark_pipeline::Pipeline;
use tidemark_runtime::{Process, ProcessArgs};

use crate::{Api, ApiArgs, DEFAULT_ADDRESS};

/// Serves a pipeline's dashboard and its query API.
#[derive(Parser)]
#[command(version, mut_arg("listen", |arg| arg.help("Where to serve").default_value(DEFAULT_ADDRESS)))]
struct Args {
    /// The pipeline file
    #[arg(long, value_name = "FILE", env = "TIDEMARK_PIPELINE")]
    pipeline: PathBuf,

    #[command(flatten)]
    api: ApiArgs,

    #[command(flatten)]
    process: ProcessArgs,
}

fn run(args: &Args) -> anyhow::Result<()> {
    let pipeline = Arc::new(Pipeline::load(&args.pipeline)?);
    let process = Process::without_listener(&args.process)?;
    process.monitor.set_trouble(Some("starting".to_owned()));
    let listener = crate::listen(args.process.listen.as_deref().unwrap_or(DEFAULT_ADDRESS))?;
    Api::start(&process, &pipeline, listener, &args.api)?.watch(&process)
}

/// The whole `main` of the service.
pub fn main() -> ExitCode {
    tidemark_runtime::exit_code(run(&Args::parse()))
}
