use jiff::tz::TimeZone;
use tidemark_core::EventTime;
use tidemark_formats::parse_time;
use tidemark_pipeline::{Job, JobKind, Pipeline, Stream};
use tidemark_runtime::kafka::Cluster;
use tidemark_runtime::reset::{self, ResetJob, ResetTo};
use tidemark_runtime::{Usage, find_job};

use super::{PipelineFile, print};

/// Have a stopped job, and those after it, compute their rows afresh
#[derive(clap::Args)]
#[command(after_help = "Examples:
  tidemark reset pipelines/ads.toml windowed_results
  tidemark reset pipelines/ads.toml campaign_results --to 2025-04-20T00:00:00Z")]
pub struct Args {
    #[command(flatten)]
    pipeline: PipelineFile,

    /// A job's name, or store.TABLE
    job: String,

    /// `earliest`, `latest`, or the event time to rebuild from (UTC, if it names no zone)
    #[arg(long, value_name = "WHEN", default_value = "earliest", value_parser = parse_to)]
    to: ResetTo,

    /// Only say what would be done
    #[arg(long)]
    dry_run: bool,
}

fn parse_to(text: &str) -> Result<ResetTo, String> {
    match text {
        "earliest" => Ok(ResetTo::Earliest),
        "latest" => Ok(ResetTo::Latest),
        time => parse_time(time, &TimeZone::UTC).map(ResetTo::Time).map_err(|error| error.to_string()),
    }
}

pub fn run(args: &Args) -> anyhow::Result<()> {
    let pipeline = args.pipeline.load()?;
    let job = find_job(&pipeline, &args.job)?;
    if job.inputs.is_empty() {
        return Err(Usage(format!(
            "job {} reads no stream, so there is nothing to compute afresh",
            job.name
        ))
        .into());
    }
    let cluster = Cluster::connect(&pipeline.kafka)?;
    if !args.dry_run {
        cluster.prepare(&pipeline)?;
        reset::wait_for_stop(&cluster, &pipeline, job)?;
    }
    let jobs = reset::plan(&cluster, &pipeline, job, args.to)?;
    for store in jobs.iter().filter(|reset| is_store(&reset.job)) {
        tidemark_clickhouse_sink::check_reset(&pipeline, &store.job, store.from)?;
    }
    if !args.dry_run {
        reset::apply(&cluster, &pipeline, &jobs, || clear_tables(&pipeline, &jobs, args.to))?;
    }
    print(&jobs.iter().map(describe).collect::<String>())?;
    print(if args.dry_run { "Nothing was changed.\n" } else { "Start the jobs again to rebuild.\n" })
}

fn is_store(job: &Job) -> bool {
    matches!(job.kind, JobKind::Store(_))
}

fn clear_tables(pipeline: &Pipeline, jobs: &[ResetJob], to: ResetTo) -> anyhow::Result<()> {
    let holds_reports = |store: &&std::sync::Arc<Job>| {
        is_store(store)
            && store.inputs.iter().any(|input| {
                [Stream::DEAD_LETTERS, Stream::LATE_EVENTS].contains(&input.stream.name.as_str())
            })
    };
    for reset in jobs {
        if is_store(&reset.job) {
            tidemark_clickhouse_sink::reset(pipeline, &reset.job, reset.from)?;
        }
        let from = if let ResetTo::Time(time) = to { time.max(reset.from) } else { reset.from };
        for store in pipeline.jobs.iter().filter(holds_reports) {
            tidemark_clickhouse_sink::forget_job(pipeline, store, &reset.job.name, from)?;
        }
    }
    Ok(())
}

fn describe(reset: &ResetJob) -> String {
    let rows = if reset.from == EventTime::MIN {
        "all rows".to_owned()
    } else {
        format!("rows from {}", reset.from)
    };
    let what = match reset.job.kind {
        JobKind::Store(_) => format!("{rows} are removed from its table and stored again"),
        JobKind::Export(_) => format!("{rows} are exported again; what it exported before is not taken back"),
        _ => format!("{rows} are computed again"),
    };
    format!("{}: {what}\n", reset.job.name)
}
