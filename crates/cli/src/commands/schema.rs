use super::{PipelineFile, print};

/// Print the ClickHouse statements that create the pipeline's tables
#[derive(clap::Args)]
#[command(after_help = "Example:\n  tidemark schema pipelines/ads.toml > create_tables.sql")]
pub struct Args {
    #[command(flatten)]
    pipeline: PipelineFile,
}

pub fn run(args: &Args) -> anyhow::Result<()> {
    print(&tidemark_clickhouse_sink::ddl(&*args.pipeline.load()?))
}
