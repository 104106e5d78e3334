//! The api's own Prometheus metrics.

use std::time::Duration;

use axum::http::StatusCode;
use prometheus::{Gauge, HistogramVec, IntCounter, IntCounterVec, Registry, histogram_opts, opts};

/// Where a query's answer came from.
#[derive(Clone, Copy)]
pub enum AnsweredBy {
    ClickHouse,
    Redis,
    /// An equal query that was under way.
    Shared,
}

#[derive(Clone)]
pub struct Metrics {
    requests: IntCounterVec,
    durations: HistogramVec,
    /// In the order of [`AnsweredBy`].
    queries: [IntCounter; 3],
    hit_ratio: Gauge,
    pub cache_errors: IntCounter,
    pub abandoned_queries: IntCounter,
}

impl Metrics {
    pub fn register(registry: &Registry) -> prometheus::Result<Self> {
        let requests = opts!("tidemark_api_requests_total", "Requests to the API");
        let durations = histogram_opts!(
            "tidemark_api_request_duration_seconds",
            "How long a request to the API takes",
            prometheus::exponential_buckets(0.001, 2.5, 12)?
        );
        let queries = opts!("tidemark_api_queries_total", "Queries, by where their answer came from");
        let queries = IntCounterVec::new(queries, &["answered_by"])?;
        let metrics = Self {
            requests: IntCounterVec::new(requests, &["route", "status"])?,
            durations: HistogramVec::new(durations, &["route"])?,
            queries: ["clickhouse", "redis", "shared"].map(|source| queries.with_label_values(&[source])),
            hit_ratio: Gauge::new(
                "tidemark_api_cache_hit_ratio",
                "The share of all queries that ClickHouse was spared",
            )?,
            cache_errors: IntCounter::new("tidemark_api_cache_errors_total", "Failed calls to Redis")?,
            abandoned_queries: IntCounter::new(
                "tidemark_api_abandoned_queries_total",
                "Queries that were not sent, since their requests had timed out or their clients had left",
            )?,
        };
        registry.register(Box::new(queries))?;
        registry.register(Box::new(metrics.requests.clone()))?;
        registry.register(Box::new(metrics.durations.clone()))?;
        registry.register(Box::new(metrics.hit_ratio.clone()))?;
        registry.register(Box::new(metrics.cache_errors.clone()))?;
        registry.register(Box::new(metrics.abandoned_queries.clone()))?;
        Ok(metrics)
    }

    pub fn requested(&self, route: &str, status: StatusCode, took: Duration) {
        self.requests.with_label_values(&[route, status.as_str()]).inc();
        self.durations.with_label_values(&[route]).observe(took.as_secs_f64());
    }

    pub fn answered(&self, by: AnsweredBy) {
        self.queries[by as usize].inc();
        let [asked, cached, shared] = self.queries.each_ref().map(|counter| counter.get() as f64);
        self.hit_ratio.set((cached + shared) / (asked + cached + shared));
    }
}
