//! How long an HTTP client may take.

use std::time::Duration;

/// How long a client may take to send a request's body.
pub const BODY_TIMEOUT: Duration = Duration::from_secs(30);

#[derive(Clone, Copy, Debug)]
pub(super) struct Timeouts {
    /// For a new connection to get a slot.
    pub slot: Duration,
    pub header: Duration,
    pub body: Duration,
    /// Between requests.
    pub idle: Duration,
    /// How far a client may fall behind in reading an answer.
    pub write: Duration,
}

impl Default for Timeouts {
    fn default() -> Self {
        Self {
            slot: Duration::from_secs(10),
            header: Duration::from_secs(10),
            body: BODY_TIMEOUT,
            // Over the minute for which many proxies keep a connection, so that they close it first.
            idle: Duration::from_secs(65),
            write: Duration::from_secs(30),
        }
    }
}
