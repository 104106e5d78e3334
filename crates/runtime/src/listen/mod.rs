//! The one way in which a process listens on a port: caps on connections, time-outs and metrics.
//!
//! [`Listener`] accepts connections, and [`Listener::serve_http`] speaks HTTP on them. All listeners of a process
//! share its open files. This module must never know of Kafka, jobs or commits.

mod activity;
mod connection;
mod http;
mod listener;
mod metrics;
mod open_files;
mod pace;
mod protocol;
mod refusal;
mod shared;
mod slots;
#[cfg(test)]
mod tests;
mod timeouts;
mod warning;

pub use connection::Connection;
pub use http::BodyError;
pub use listener::Listener;
pub use metrics::register_metrics;
pub use pace::Pace;
pub use protocol::Protocol;
pub use timeouts::BODY_TIMEOUT;
pub use warning::RateLimitedWarning;
