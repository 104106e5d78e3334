//! Where each job of a reset begins, and from what event time its rows will be whole.

use std::sync::Arc;

use tidemark_core::{Column, DataType, EventTime, Span};
use tidemark_formats::JsonDecoder;
use tidemark_pipeline::{Job, JobKind, JoinKind, Method, Pipeline, Stream, Window};

use crate::failure::Result;
use crate::kafka::{Cluster, Reader, Seek};
use crate::records::{Offset, Partition};
use crate::step::ledger::Beginning;
use crate::topics::reads;
use crate::work::follows;

/// How many of a partition's first records are searched for one with a readable time.
const SAMPLE: i64 = 100;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ResetTo {
    Earliest,
    Latest,
    /// Rows with this event time or a later one are computed again.
    Time(EventTime),
}

pub struct ResetJob {
    pub job: Arc<Job>,
    /// The job writes no row with an earlier event time: it would be incomplete, or is to be left alone.
    pub from: EventTime,
    pub(super) beginning: Beginning,
}

/// The job and those after it, in order.
pub(super) fn affected<'a>(pipeline: &'a Pipeline, first: &Job) -> Vec<&'a Arc<Job>> {
    pipeline.jobs.iter().filter(|job| job.name == first.name || follows(pipeline, job, &first.name)).collect()
}

/// Changes nothing. The jobs must have stopped, or the ends that it notes would move.
pub fn plan(cluster: &Cluster, pipeline: &Pipeline, first: &Job, to: ResetTo) -> Result<Vec<ResetJob>> {
    let jobs = affected(pipeline, first);
    let memory = jobs.iter().try_fold(Span::ZERO, |sum, job| (!remembers_all(job)).then(|| sum + reach(job)));
    let mut plans = Vec::<ResetJob>::new();
    for job in &jobs {
        let (mut beginning, mut whole) = (Beginning::default(), EventTime::MIN);
        for stream in job.inputs.iter().map(|input| &input.stream) {
            let partitions = cluster.partitions_where(|topic| reads(pipeline, stream, topic))?;
            let (seek, from) = match (plans.iter().find(|plan| plan.job.name == stream.name), to, memory) {
                // What the stream holds now is about to be written again.
                (Some(maker), ..) => (Seek::End, maker.from),
                (None, ResetTo::Latest, _) => (Seek::End, crate::now()),
                // A record's timestamp may be earlier than its event time, by at most `max_future`.
                (None, ResetTo::Time(time), Some(memory)) => {
                    let from = retained_from(cluster, stream, &partitions)?.max(time - memory);
                    (Seek::Time(time - memory - stream.options.max_future), from)
                }
                (None, ..) => (Seek::First, retained_from(cluster, stream, &partitions)?),
            };
            partitions
                .iter()
                .zip(cluster.offsets(&partitions, seek)?)
                .for_each(|(partition, offset)| beginning.pin(partition, offset));
            whole = whole.max(from);
        }
        let feeds_a_job = jobs.iter().any(|other| !other.is_sink() && follows(pipeline, other, &job.name));
        let from = match to {
            _ if is_timeless(pipeline, job) => EventTime::MIN,
            ResetTo::Time(time) if !feeds_a_job => time.max(whole + reach(job)),
            _ => whole + reach(job),
        };
        beginning.floor = from.is_finite().then_some(from.0);
        plans.push(ResetJob { job: Arc::clone(job), from, beginning });
    }
    Ok(plans)
}

/// How much earlier than a row's own event time the input that shapes it can be.
fn reach(job: &Job) -> Span {
    match &job.kind {
        JobKind::Transform(transform) => transform.dedupe.as_ref().map_or(Span::ZERO, |dedupe| dedupe.within),
        JobKind::Aggregate(aggregate) => match aggregate.window {
            Some(Window::Session { gap }) => gap + Span(1),
            _ => Span::ZERO,
        },
        JobKind::Join(join) if join.kind == JoinKind::Full => {
            (-join.between.0).max(join.between.1).max(Span::ZERO)
        }
        JobKind::Join(join) => (-join.between.0).max(Span::ZERO),
        _ => Span::ZERO,
    }
}

/// Whether any earlier input at all can shape its rows.
fn remembers_all(job: &Job) -> bool {
    match &job.kind {
        JobKind::Aggregate(aggregate) => aggregate.window.is_none(),
        JobKind::Detect(detect) => detect.watches.iter().any(|watch| {
            watch.missing.is_some()
                || !matches!(watch.method, Method::Threshold { .. } | Method::WindowZscore { .. })
        }),
        JobKind::Custom(_) => true,
        _ => false,
    }
}

/// Whether its rows are running totals, which belong to no time.
fn is_timeless(pipeline: &Pipeline, job: &Job) -> bool {
    match &job.kind {
        JobKind::Aggregate(aggregate) => aggregate.window.is_none(),
        _ => {
            job.is_sink()
                && job
                    .inputs
                    .iter()
                    .filter_map(|input| pipeline.job(&input.stream.name))
                    .any(|maker| is_timeless(pipeline, maker))
        }
    }
}

/// The event time from which retention has removed nothing.
fn retained_from(cluster: &Cluster, stream: &Stream, partitions: &[Partition]) -> Result<EventTime> {
    let (firsts, ends) = (cluster.offsets(partitions, Seek::First)?, cluster.offsets(partitions, Seek::End)?);
    let mut from = EventTime::MIN;
    for ((partition, first), end) in
        partitions.iter().zip(firsts).zip(ends).filter(|((_, first), _)| *first > Offset(0))
    {
        let range = (partition.clone(), first, end.min(Offset(first.0 + SAMPLE)));
        // With nothing left to go by, the removed records may be as new as the clock.
        from = from.max(newest_before(cluster, stream, range)?.unwrap_or_else(crate::now) + Span(1));
    }
    Ok(from)
}

/// The latest event time that a record before this range can have had.
fn newest_before(
    cluster: &Cluster,
    stream: &Stream,
    range: (Partition, Offset, Offset),
) -> Result<Option<EventTime>> {
    // A job's rows are in no order of time, but none is later than the moment it was written.
    let mut decoder =
        stream.time.filter(|_| stream.maker.is_none()).map(|time| JsonDecoder::new(&stream.read, &[time]));
    let (mut times, mut written) = ([Column::new(DataType::Timestamp)], None);
    Reader::new(cluster.settings(), &range.0.topic, true)?.read_ranges(
        &[range],
        &mut |_, records, index| {
            written = written.or(records.timestamp(index));
            let _unreadable = decoder.as_mut().map(|decoder| decoder.decode(records.raw(index), &mut times));
            Ok(())
        },
    )?;
    // A row that is on time trails those before it by no more than the watermark's delay.
    let newest = (!times[0].is_empty()).then(|| times[0].get(0)).and_then(|time| time.as_time());
    Ok(newest.map(|time| time + stream.options.watermark).or(written))
}
