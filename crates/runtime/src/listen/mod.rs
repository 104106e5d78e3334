//! The one way in which a process listens on a port: caps on connections, time-outs and metrics.
//!
//! [`Listener`] accepts connections, and [`Listener::serve_http`] speaks HTTP on them. All listeners of a process
//! share its open files. This module must never know of Kafka, jobs or commits.

mod connection;
mod http;
mod listener;
mod metrics;
mod open_files;
mod pace;
mod slots;
#[cfg(test)]
mod tests;
mod warning;

pub use connection::Connection;
pub use http::{BODY_TIMEOUT, BodyError};
pub use listener::{Listener, Protocol};
pub use metrics::register_metrics;
pub use pace::Pace;
pub use warning::RateLimitedWarning;

fn lock<T>(mutex: &std::sync::Mutex<T>) -> std::sync::MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(std::sync::PoisonError::into_inner)
}
