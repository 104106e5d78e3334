//! All the services in one program.

use std::path::Path;
use std::process::ExitCode;
use std::sync::Arc;

use tidemark_pipeline::{Job, Pipeline};
use tidemark_runtime::{Build, Work};

/// The services that run jobs, by their commands.
const SERVICES: &[(&str, Build)] = &[
    ("tidemark-collector", tidemark_collector::build),
    ("tidemark-transformer", tidemark_transformer::build),
    ("tidemark-aggregator", tidemark_aggregator::build),
    ("tidemark-joiner", tidemark_joiner::build),
    ("tidemark-detector", tidemark_detector::build),
    ("tidemark-clickhouse-sink", tidemark_clickhouse_sink::build),
    ("tidemark-exporter", tidemark_exporter::build),
];

pub fn build(pipeline: &Arc<Pipeline>, job: &Arc<Job>) -> anyhow::Result<Option<Work>> {
    SERVICES.iter().find_map(|(_, build)| build(pipeline, job).transpose()).transpose()
}

/// Runs one service if this program was started under that service's name, through a link. So an image needs
/// only one copy of the code that the services share.
pub fn run_if_named() -> Option<ExitCode> {
    let started_as = std::env::args_os().next()?;
    match Path::new(&started_as).file_name()?.to_str()? {
        "tidemark-api" => Some(tidemark_api::main()),
        "tidemark-generator" => Some(tidemark_generator::main()),
        name => {
            SERVICES.iter().find(|service| service.0 == name).map(|service| tidemark_runtime::main(service.1))
        }
    }
}
