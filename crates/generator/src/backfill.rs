//! Where a run with history begins, so that a restarted generator sends no stretch of time twice.

use tidemark_core::{Column, DataType, EventTime, Span};
use tidemark_engine::log::Seek;
use tidemark_engine::records::{HeadersOf, Offset};
use tidemark_engine::topics::reads;
use tidemark_formats::RecordReader;
use tidemark_kafka::{Cluster, Reader};
use tidemark_pipeline::{Pipeline, Stream};
use tidemark_runtime::{Failure, now};

use crate::options::{Options, When};
use crate::publish::topics_in;

/// A detector needs this much ordinary traffic before an incident to recognise it.
const CALM: Span = Span::minutes(40);

/// How many of a partition's last records are read for their time. If none has a time, this many times as
/// many are read, and so on.
const SAMPLE: i64 = 20;

/// Makes a run start `history` ago, or just after the newest event in its topics if that is later.
///
/// The topics must exist. A run that goes on from earlier events drops an incident in the past, unless it
/// sends 40 minutes of events before it. Returns the start.
pub fn backfill(
    cluster: &Cluster,
    pipeline: &Pipeline,
    options: &mut Options,
    history: Span,
) -> Result<EventTime, Failure> {
    let topics = topics_in(pipeline, options.kind).map_err(|usage| Failure::Fatal(usage.0))?;
    let is_written = |stream: &Stream| topics.iter().any(|topic| stream.topic() == Some(topic));
    let mut newest = EventTime::MIN;
    for stream in pipeline.declared().filter(|stream| is_written(stream)) {
        newest = newest.max(newest_time(cluster, pipeline, stream)?);
    }
    let now = now();
    let start = (now - history).max(newest.min(now) + Span::millis(1));
    options.start = Some(When::At(start));

    let incident = match options.incident_at {
        Some(When::At(time)) => Some(time),
        Some(When::Ago(span)) => Some(now - span),
        Some(When::After(_)) | None => None,
    };
    if start > now - history && incident.is_some_and(|at| at < now && at < start + CALM) {
        (options.incident, options.incident_at) = (None, None);
    }
    Ok(start)
}

/// The newest event time at the end of a stream's topics.
fn newest_time(cluster: &Cluster, pipeline: &Pipeline, stream: &Stream) -> Result<EventTime, Failure> {
    // A stream with no time field goes by Kafka's timestamps, so it cannot be given a past.
    let Some(field) = stream.time else { return Ok(EventTime::MAX) };
    let partitions = cluster.partitions_where(|topic| reads(pipeline, stream, topic))?;
    if partitions.is_empty() {
        return Err(Failure::Transient(format!("the topic of stream `{}` is not ready", stream.name)));
    }
    let (firsts, ends) =
        (cluster.offsets(&partitions, Seek::First)?, cluster.offsets(&partitions, Seek::End)?);
    let reader = Reader::new(cluster.settings(), &pipeline.name, true)?;
    let mut decoder = RecordReader::new(&stream.read, &[field], tidemark_registry::of(pipeline));
    let mut sample = SAMPLE;
    loop {
        let ranges: Vec<_> = (partitions.iter().zip(&firsts).zip(&ends))
            .map(|((partition, first), end)| (partition.clone(), Offset(first.0.max(end.0 - sample)), *end))
            .collect();
        let mut times = [Column::new(DataType::Timestamp)];
        reader.read_ranges(&ranges, &mut |_, records, index| {
            let _unreadable = decoder.read_all(records.raw(index), &HeadersOf(records, index), &mut times)?;
            Ok(())
        })?;
        let newest = (0..times[0].len()).filter_map(|row| times[0].get(row).as_time()).max();
        if newest.is_some() || ranges.iter().zip(&firsts).all(|((_, from, _), first)| from == first) {
            return Ok(newest.unwrap_or(EventTime::MIN));
        }
        sample = sample.saturating_mul(SAMPLE);
    }
}
