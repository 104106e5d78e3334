use tidemark_runtime::kafka::Cluster;
use tidemark_runtime::topics::all_topics;

use super::{PipelineFile, print};

/// Create the pipeline's missing topics, internal ones too
#[derive(clap::Args)]
#[command(after_help = "Example:\n  TIDEMARK_BROKERS=kafka:9092 tidemark topics pipelines/ads.toml")]
pub struct Args {
    #[command(flatten)]
    pipeline: PipelineFile,
}

pub fn run(args: &Args) -> anyhow::Result<()> {
    let pipeline = args.pipeline.load()?;
    let created = Cluster::connect(&pipeline.kafka)?.prepare(&pipeline)?;
    let line =
        |name: &String| format!("{:7}  {name}\n", if created.contains(name) { "created" } else { "exists" });
    print(&all_topics(&pipeline).iter().map(|spec| line(&spec.name)).collect::<String>())
}
