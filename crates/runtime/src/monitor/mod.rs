//! What a process tells of itself: Prometheus metrics, readiness and progress.

mod metrics;
mod progress;
mod report;
mod routes;

use std::sync::{Arc, Mutex};

use prometheus::{Registry, TextEncoder};
use tidemark_core::secrets;
use tidemark_core::sync::lock;
use tidemark_pipeline::Secret;

use self::metrics::Metrics;
pub use self::progress::JobProgress;
pub use self::report::JobReport;
pub use self::routes::has_token;

pub struct Monitor {
    registry: Registry,
    metrics: Arc<Metrics>,
    jobs: Mutex<Vec<Arc<JobReport>>>,
    trouble: Mutex<Option<String>>,
    token: Mutex<Option<Secret>>,
}

impl Default for Monitor {
    fn default() -> Self {
        let registry = Registry::new();
        let metrics =
            Arc::new(Metrics::register(&registry).expect("the metrics' names are valid and distinct"));
        Self { registry, metrics, jobs: Mutex::default(), trouble: Mutex::default(), token: Mutex::default() }
    }
}

impl Monitor {
    /// For a service that has metrics of its own.
    pub fn registry(&self) -> &Registry {
        &self.registry
    }

    /// Starts reporting on a job.
    pub fn job(&self, name: &str) -> Arc<JobReport> {
        let report = Arc::new(JobReport::new(name, Arc::clone(&self.metrics)));
        lock(&self.jobs).push(Arc::clone(&report));
        report
    }

    /// Says why the whole process is not ready, or with `None` that it is.
    pub fn set_trouble(&self, trouble: Option<String>) {
        *lock(&self.trouble) = trouble.as_deref().map(secrets::safe_line);
    }

    /// From now on the routes say why a job is not ready only to a request with this token. An empty one is ignored.
    pub fn set_token(&self, token: &str) {
        if !token.is_empty() {
            secrets::register(|secrets| secrets.add(token));
            *lock(&self.token) = Some(Secret::new(token));
        }
    }

    pub fn progress(&self) -> Vec<JobProgress> {
        lock(&self.jobs).iter().map(|job| job.progress()).collect()
    }

    /// Each reason why the process is not ready.
    pub fn troubles(&self) -> Vec<String> {
        let of_jobs =
            self.progress().into_iter().filter_map(|job| Some(format!("{}: {}", job.job, job.trouble?)));
        lock(&self.trouble).clone().into_iter().chain(of_jobs).collect()
    }

    /// In Prometheus's text format.
    pub fn metrics(&self) -> String {
        self.progress().iter().for_each(|job| self.metrics.set_gauges(job));
        TextEncoder::new().encode_to_string(&self.registry.gather()).unwrap_or_default()
    }
}
