use tidemark_clickhouse_sink::{ddl, pending_changes};

use super::{PipelineFile, print};

/// Print the ClickHouse statements that create the pipeline's tables
#[derive(clap::Args)]
#[command(after_help = "Examples:
  tidemark schema pipelines/ads.toml > create_tables.sql
  tidemark schema pipelines/ads.toml --dry-run")]
pub struct Args {
    #[command(flatten)]
    pipeline: PipelineFile,

    /// Ask ClickHouse, and print only what the stores would change at their start, and how many rows `keep` removes
    #[arg(long)]
    dry_run: bool,
}

pub fn run(args: &Args) -> anyhow::Result<()> {
    let pipeline = args.pipeline.load()?;
    print(&if args.dry_run { pending_changes(&pipeline)? } else { ddl(&pipeline) })
}
