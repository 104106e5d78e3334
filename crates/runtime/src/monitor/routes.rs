//! `/metrics`, `/healthz`, `/readyz` and `/progress`.

use std::sync::Arc;

use axum::extract::State;
use axum::http::{HeaderMap, HeaderValue, StatusCode, header};
use axum::response::IntoResponse;
use axum::routing::get;
use axum::{Json, Router};
use tidemark_core::sync::lock;

use super::Monitor;

/// In place of an error's text, which can name hosts, tables and users' values.
const WITHHELD: &str = "not ready; the reason is in the log, or send the API's token";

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

    fn gives_reasons(&self, headers: &HeaderMap) -> bool {
        lock(&self.token).as_ref().is_none_or(|token| has_token(headers, token.expose()))
    }
}

/// Whether a request has `Authorization: Bearer TOKEN`. Takes the same time wherever the first wrong byte is.
pub fn has_token(headers: &HeaderMap, token: &str) -> bool {
    let given = headers.get(header::AUTHORIZATION).map_or(&[][..], HeaderValue::as_bytes);
    let Some((scheme, given)) = given.split_at_checked("Bearer ".len()) else { return false };
    let difference = given.iter().zip(token.bytes()).fold(0, |bits, (left, right)| bits | (left ^ right));
    scheme.eq_ignore_ascii_case(b"Bearer ")
        && given.len() == token.len()
        && std::hint::black_box(difference) == 0
}

async fn metrics(State(monitor): State<Arc<Monitor>>) -> impl IntoResponse {
    ([(header::CONTENT_TYPE, prometheus::TEXT_FORMAT)], monitor.metrics())
}

async fn ready(State(monitor): State<Arc<Monitor>>, headers: HeaderMap) -> impl IntoResponse {
    match monitor.troubles().as_slice() {
        [] => (StatusCode::OK, "ready\n".to_owned()),
        _ if !monitor.gives_reasons(&headers) => (StatusCode::SERVICE_UNAVAILABLE, format!("{WITHHELD}\n")),
        troubles => (StatusCode::SERVICE_UNAVAILABLE, troubles.join("\n") + "\n"),
    }
}

async fn progress(State(monitor): State<Arc<Monitor>>, headers: HeaderMap) -> impl IntoResponse {
    let mut jobs = monitor.progress();
    if !monitor.gives_reasons(&headers) {
        jobs.iter_mut()
            .filter_map(|job| job.trouble.as_mut())
            .for_each(|trouble| *trouble = WITHHELD.to_owned());
    }
    Json(serde_json::json!({ "jobs": jobs }))
}
