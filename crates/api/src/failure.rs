//! Why a request gets no figures.

use axum::Json;
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use tidemark_core::{secrets, text};

#[derive(Clone, Debug)]
pub struct Failure {
    pub status: StatusCode,
    pub message: String,
}

impl Failure {
    pub fn new(status: StatusCode, message: impl Into<String>) -> Self {
        Self { status, message: message.into() }
    }

    pub fn bad_request(message: impl Into<String>) -> Self {
        Self::new(StatusCode::BAD_REQUEST, message)
    }

    pub fn unavailable(message: impl Into<String>) -> Self {
        Self::new(StatusCode::SERVICE_UNAVAILABLE, message)
    }

    pub fn unknown<'a>(what: &str, name: &str, known: impl Iterator<Item = &'a str>) -> Self {
        let known = known.collect::<Vec<_>>().join(", ");
        let choice =
            if known.is_empty() { "there are none".to_owned() } else { format!("choose from {known}") };
        Self::bad_request(format!("there is no {what} `{name:.80}`; {choice}"))
    }

    pub fn not_found(self) -> Self {
        Self { status: StatusCode::NOT_FOUND, ..self }
    }
}

impl From<tidemark_clickhouse::Error> for Failure {
    fn from(error: tidemark_clickhouse::Error) -> Self {
        if error.is_missing_table() {
            return Self::unavailable("the table is not in ClickHouse yet; its store job creates it");
        }
        let status =
            if error.is_transient() { StatusCode::SERVICE_UNAVAILABLE } else { StatusCode::BAD_GATEWAY };
        Self::new(status, error.to_string())
    }
}

impl IntoResponse for Failure {
    fn into_response(self) -> Response {
        // Secrets are not hidden in a 4xx. Its text repeats the request, so hiding a part would confirm a guess at
        // a secret.
        let message = if self.status.is_client_error() {
            text::escape(&self.message).into_owned()
        } else {
            secrets::safe_line(&self.message)
        };
        (self.status, Json(serde_json::json!({ "error": message }))).into_response()
    }
}
