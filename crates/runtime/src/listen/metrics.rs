//! The metrics of every listener. No label holds anything that a client chose.

use std::sync::LazyLock;

use axum::http::StatusCode;
use prometheus::{IntCounter, IntCounterVec, IntGauge, IntGaugeVec, Opts, Registry};

/// These series start at 0, since Prometheus sees no increase in a series that starts at 1.
const USUAL_STATUSES: [&str; 9] = ["200", "400", "401", "403", "408", "413", "415", "429", "503"];

/// Why a listener closed a connection that its client had not finished with.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Dropped {
    /// It had stalled, and another client needed its slot.
    Evicted,
    /// No slot became free for it.
    Refused,
    WrongProtocol,
    HeaderTimeout,
    BodyTimeout,
    IdleTimeout,
    WriteTimeout,
}

/// In the order of [`Dropped`].
const REASONS: [&str; 7] = [
    "evicted",
    "refused",
    "wrong_protocol",
    "header_timeout",
    "body_timeout",
    "idle_timeout",
    "write_timeout",
];

struct Families {
    requests: IntCounterVec,
    connections: IntGaugeVec,
    full: IntCounterVec,
    dropped: IntCounterVec,
}

static FAMILIES: LazyLock<Families> =
    LazyLock::new(|| Families::new().expect("the metrics' names and labels are valid"));

impl Families {
    fn new() -> prometheus::Result<Self> {
        let opts = |name: &str, help: &str| Opts::new(name, help).namespace("tidemark_listener");
        Ok(Self {
            requests: IntCounterVec::new(
                opts("requests_total", "HTTP requests, by the status of their answer."),
                &["listener", "status"],
            )?,
            connections: IntGaugeVec::new(opts("connections", "Open connections."), &["listener"])?,
            full: IntCounterVec::new(
                opts("full_total", "Connections that found the listener full."),
                &["listener"],
            )?,
            dropped: IntCounterVec::new(
                opts("dropped_connections_total", "Connections that were refused, evicted or timed out."),
                &["listener", "reason"],
            )?,
        })
    }
}

/// Adds the metrics of all the process's listeners, also of those that start later.
pub fn register_metrics(registry: &Registry) -> prometheus::Result<()> {
    registry.register(Box::new(FAMILIES.requests.clone()))?;
    registry.register(Box::new(FAMILIES.connections.clone()))?;
    registry.register(Box::new(FAMILIES.full.clone()))?;
    registry.register(Box::new(FAMILIES.dropped.clone()))
}

/// One listener's series.
pub(super) struct Metrics {
    listener: String,
    pub connections: IntGauge,
    pub full: IntCounter,
    dropped: [IntCounter; REASONS.len()],
}

impl Metrics {
    pub fn of(listener: &str) -> Self {
        Self {
            listener: listener.to_owned(),
            connections: FAMILIES.connections.with_label_values(&[listener]),
            full: FAMILIES.full.with_label_values(&[listener]),
            dropped: REASONS.map(|reason| FAMILIES.dropped.with_label_values(&[listener, reason])),
        }
    }

    pub fn start_request_series(&self) {
        for status in USUAL_STATUSES {
            FAMILIES.requests.with_label_values(&[self.listener.as_str(), status]);
        }
    }

    /// Without a status the client left before the answer, which proxies count as 499.
    pub fn count_request(&self, status: Option<StatusCode>) {
        let status = status.as_ref().map_or("499", StatusCode::as_str);
        FAMILIES.requests.with_label_values(&[self.listener.as_str(), status]).inc();
    }

    pub fn dropped(&self, reason: Dropped) -> &IntCounter {
        &self.dropped[reason as usize]
    }
}
