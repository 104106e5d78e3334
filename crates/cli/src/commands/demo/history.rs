//! What the demo generates: the time since its last run, at most three hours of it, and then live events.

use tidemark_core::{Column, DataType, EventTime, Span};
use tidemark_formats::JsonDecoder;
use tidemark_generator::{Incident, Kind, Options, When};
use tidemark_pipeline::{Pipeline, Stream};
use tidemark_runtime::kafka::{Cluster, Reader, Seek};
use tidemark_runtime::records::Offset;
use tidemark_runtime::topics::reads;

/// The history grows with the machine, so that the live minute comes within seconds on any.
const HISTORY_A_CORE: Span = Span::minutes(30);
const SHORTEST_HISTORY: Span = Span::hours(1);
const LONGEST_HISTORY: Span = Span::hours(3);

/// At this rate the shortest history fits in the in-process cluster.
const SMALL_RATE: f64 = 4.0;

const INCIDENT_AGO: Span = Span::minutes(15);

/// A detector needs this much before an incident to know it for one.
const CALM: Span = Span::minutes(40);

/// How many of a partition's last records are asked for their time.
const SAMPLE: i64 = 20;

/// Gives the generator's options, and a sentence about them.
pub fn plan(
    cluster: &Cluster,
    pipeline: &Pipeline,
    kind: Kind,
    is_small: bool,
) -> anyhow::Result<(Options, String)> {
    let (now, mut options) = (tidemark_runtime::now(), Options::new(kind));
    let cores =
        std::thread::available_parallelism().map_or(1, |cores| if is_small { 1 } else { cores.get() });
    let mut start = now - Span(HISTORY_A_CORE.0 * cores as i64).clamp(SHORTEST_HISTORY, LONGEST_HISTORY);
    for stream in pipeline.declared() {
        start = start.max(newest(cluster, pipeline, stream)?.min(now) + Span::millis(1));
    }
    options.start = Some(When::At(start));
    if is_small {
        options.rate = SMALL_RATE;
    }
    let mut incident = String::new();
    if kind == Kind::Ads && start + CALM <= now - INCIDENT_AGO {
        let at = (now - INCIDENT_AGO).floor(Span::minutes(1));
        (options.incident, options.incident_at) = (Some(Incident::ClickFlood), Some(When::At(at)));
        incident = format!(", with a click flood at {}", clock(at));
    }
    let told = format!(
        "Sending `{kind}` events from {} on{incident}; then {} a second, live.",
        clock(start),
        options.rate
    );
    Ok((options, told))
}

/// `14:32 UTC`.
fn clock(time: EventTime) -> String {
    format!("{} UTC", time.to_string().get(11..16).unwrap_or_default())
}

/// The newest event time at the end of a stream's topic.
fn newest(cluster: &Cluster, pipeline: &Pipeline, stream: &Stream) -> anyhow::Result<EventTime> {
    let Some(field) = stream.time else { return Ok(EventTime::MAX) };
    let partitions = cluster.partitions_where(|topic| reads(pipeline, stream, topic))?;
    let (firsts, ends) =
        (cluster.offsets(&partitions, Seek::First)?, cluster.offsets(&partitions, Seek::End)?);
    let ranges = partitions.into_iter().zip(firsts).zip(ends);
    let ranges: Vec<_> =
        ranges.map(|((partition, first), end)| (partition, first.max(Offset(end.0 - SAMPLE)), end)).collect();
    let (mut decoder, mut times) =
        (JsonDecoder::new(&stream.read, &[field]), [Column::new(DataType::Timestamp)]);
    Reader::new(&pipeline.kafka, &pipeline.name, true)?.read_ranges(&ranges, &mut |_, records, index| {
        let _unreadable = decoder.decode(records.raw(index), &mut times);
        Ok(())
    })?;
    Ok((0..times[0].len()).filter_map(|row| times[0].get(row).as_time()).max().unwrap_or(EventTime::MIN))
}
