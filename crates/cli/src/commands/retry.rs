use tidemark_admin::retry::{count, retry};
use tidemark_kafka::Cluster;
use tidemark_runtime::find_job;

use super::{PipelineFile, print};

/// Send dead letters round again, once each, to the jobs that rejected them
#[derive(clap::Args)]
#[command(
    after_help = "Mend the cause and restart the jobs first.\n\nExample:\n  tidemark retry pipelines/ads.toml"
)]
pub struct Args {
    #[command(flatten)]
    pipeline: PipelineFile,

    /// Only this job's
    #[arg(long, value_name = "NAME")]
    job: Option<String>,

    /// Only say how many would be sent
    #[arg(long)]
    dry_run: bool,
}

pub fn run(args: &Args) -> anyhow::Result<()> {
    let pipeline = args.pipeline.load()?;
    let jobs = match &args.job {
        Some(name) => vec![find_job(&pipeline, name)?],
        None => pipeline.jobs.iter().collect(),
    };
    let cluster = Cluster::connect(&pipeline.kafka)?;
    if !args.dry_run {
        cluster.prepare(&pipeline)?;
    }
    let mut total = 0;
    for job in jobs.into_iter().filter(|job| !job.inputs.is_empty()) {
        let retries =
            if args.dry_run { count(&cluster, &pipeline, job) } else { retry(&cluster, &pipeline, job) }?;
        total += retries.sent;
        if retries.sent > 0 {
            let sent = if args.dry_run { "would be sent" } else { "sent" };
            print(&format!("{}: {} {sent} again\n", job.name, retries.sent))?;
        }
        if retries.skipped > 0 {
            print(&format!(
                "{}: {} cannot be sent again; `tidemark reset` redoes them\n",
                job.name, retries.skipped
            ))?;
        }
    }
    if args.dry_run {
        return print(&format!("{total} dead letters would go round again. Nothing was changed.\n"));
    }
    print(&format!("{total} dead letters are on their way round again\n"))
}
