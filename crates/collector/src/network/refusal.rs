//! Why a post is not taken: the answer to its sender, and the warning to the operator.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::sync::Mutex;

use axum::Json;
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use serde_json::json;
use tidemark_core::sync::lock;
use tidemark_runtime::listen::{BodyError, RateLimitedWarning};

#[derive(Clone, Debug)]
pub struct Refusal(pub StatusCode, pub String);

impl Refusal {
    pub fn too_large(limit: usize) -> Self {
        let reason =
            format!("the body is larger than `max_body_bytes`, which is {limit}; send fewer events at once");
        Self(StatusCode::PAYLOAD_TOO_LARGE, reason)
    }

    pub fn bad(reason: impl ToString) -> Self {
        Self(StatusCode::BAD_REQUEST, reason.to_string())
    }

    pub fn unsupported() -> Self {
        Self(StatusCode::UNSUPPORTED_MEDIA_TYPE, "the body must be JSON, CSV or text".into())
    }

    pub fn unconfirmed() -> Self {
        Self(StatusCode::SERVICE_UNAVAILABLE, "Kafka has not confirmed the events; send them again".into())
    }

    /// For a body that did not arrive whole.
    pub fn incomplete(error: axum::Error) -> Self {
        let error = error.into_inner();
        match error.downcast_ref() {
            Some(BodyError::TimedOut(_) | BodyError::Evicted) => {
                Self(StatusCode::REQUEST_TIMEOUT, error.to_string())
            }
            _ => Self::bad(error),
        }
    }
}

impl IntoResponse for Refusal {
    fn into_response(self) -> Response {
        let advice = match self.0 {
            StatusCode::TOO_MANY_REQUESTS | StatusCode::SERVICE_UNAVAILABLE => {
                Some([(header::RETRY_AFTER, "1")])
            }
            StatusCode::UNAUTHORIZED => Some([(header::WWW_AUTHENTICATE, "Bearer")]),
            _ => None,
        };
        (self.0, advice, Json(json!({ "error": self.1 }))).into_response()
    }
}

/// Each status has its own rate limit, so that a flood of one does not hide another.
pub struct RefusalLog {
    job: String,
    warnings: Mutex<HashMap<StatusCode, RateLimitedWarning>>,
}

impl RefusalLog {
    pub fn new(job: &str) -> Self {
        Self { job: job.to_owned(), warnings: Mutex::default() }
    }

    pub fn warn(&self, peer: SocketAddr, Refusal(status, reason): &Refusal) {
        // The reason may quote the body, so it is cut and escaped.
        let (job, reason) = (&self.job, format!("{reason:.300}"));
        let mut warnings = lock(&self.warnings);
        let warning = warnings.entry(*status).or_default();
        warning.log(format_args!("{job} refused a post from {peer} with {}: {reason:?}", status.as_u16()));
    }
}
