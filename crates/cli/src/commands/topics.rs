use tidemark_admin::topics::{TopicStatus, create};
use tidemark_kafka::Cluster;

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
    let topics = create(&Cluster::connect(&pipeline.kafka)?, &pipeline)?;
    let line = |topic: &TopicStatus| {
        format!("{:7}  {}\n", if topic.is_new { "created" } else { "exists" }, topic.name)
    };
    print(&topics.iter().map(line).collect::<String>())
}
