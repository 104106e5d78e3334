//! `/metrics`, `/healthz`, `/readyz` and `/progress`.

use std::sync::Arc;

use axum::extract::State;
use axum::http::{StatusCode, header};
use axum::response::IntoResponse;
use axum::routing::get;
use axum::{Json, Router};

use super::Monitor;

impl Monitor {
    /// The routes that every service has.
    pub fn router(self: &Arc<Self>) -> Router {
        Router::new()
            .route("/metrics", get(metrics))
            .route("/healthz", get(async || "ok\n"))
            .route("/readyz", get(ready))
            .route("/progress", get(progress))
            .with_state(Arc::clone(self))
    }
}

async fn metrics(State(monitor): State<Arc<Monitor>>) -> impl IntoResponse {
    ([(header::CONTENT_TYPE, prometheus::TEXT_FORMAT)], monitor.metrics())
}

async fn ready(State(monitor): State<Arc<Monitor>>) -> impl IntoResponse {
    match monitor.troubles().as_slice() {
        [] => (StatusCode::OK, "ready\n".to_owned()),
        troubles => (StatusCode::SERVICE_UNAVAILABLE, troubles.join("\n") + "\n"),
    }
}

async fn progress(State(monitor): State<Arc<Monitor>>) -> impl IntoResponse {
    Json(serde_json::json!({ "jobs": monitor.progress() }))
}
