//! What the demo generates: the time since its last run, at most three hours of it, and then live events.

use tidemark_core::{EventTime, Span};
use tidemark_generator::{Incident, Kind, Options, When};
use tidemark_kafka::Cluster;
use tidemark_pipeline::Pipeline;

/// The history grows with the machine, so that the live minute comes within seconds on any.
const HISTORY_A_CORE: Span = Span::minutes(30);
const SHORTEST_HISTORY: Span = Span::hours(1);
const LONGEST_HISTORY: Span = Span::hours(3);

/// At this rate the shortest history fits in the in-process cluster.
const SMALL_RATE: f64 = 4.0;

const INCIDENT_AGO: Span = Span::minutes(15);

/// Gives the generator's options, and a sentence about them.
pub fn plan(
    cluster: &Cluster,
    pipeline: &Pipeline,
    kind: Kind,
    is_small: bool,
) -> anyhow::Result<(Options, String)> {
    let mut options = Options::new(kind);
    if is_small {
        options.rate = SMALL_RATE;
    }
    let incident_at = (tidemark_runtime::now() - INCIDENT_AGO).floor(Span::minutes(1));
    if kind == Kind::Ads {
        (options.incident, options.incident_at) = (Some(Incident::ClickFlood), Some(When::At(incident_at)));
    }
    let cores =
        std::thread::available_parallelism().map_or(1, |cores| if is_small { 1 } else { cores.get() });
    let history = Span(HISTORY_A_CORE.0 * cores as i64).clamp(SHORTEST_HISTORY, LONGEST_HISTORY);
    let start = tidemark_generator::backfill(cluster, pipeline, &mut options, history)?;
    let incident = options.incident.map(|_| format!(", with a click flood at {}", clock(incident_at)));
    let announcement = format!(
        "Sending `{kind}` events from {} on{}; then {} a second, live.",
        clock(start),
        incident.unwrap_or_default(),
        options.rate
    );
    Ok((options, announcement))
}

/// `14:32 UTC`.
fn clock(time: EventTime) -> String {
    format!("{} UTC", time.to_string().get(11..16).unwrap_or_default())
}
