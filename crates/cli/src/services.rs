//! All the services as one.

use std::sync::Arc;

use tidemark_pipeline::{Job, Pipeline};
use tidemark_runtime::{Build, Work};

const SERVICES: &[Build] = &[
    tidemark_collector::build,
    tidemark_transformer::build,
    tidemark_aggregator::build,
    tidemark_joiner::build,
    tidemark_detector::build,
    tidemark_clickhouse_sink::build,
    tidemark_exporter::build,
];

pub fn build(pipeline: &Arc<Pipeline>, job: &Arc<Job>) -> anyhow::Result<Option<Work>> {
    SERVICES.iter().find_map(|build| build(pipeline, job).transpose()).transpose()
}
