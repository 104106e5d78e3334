//! The part of a listener that its connections hold on to.

use std::sync::atomic::AtomicBool;

use super::metrics::Metrics;
use super::warning::RateLimitedWarning;

/// What a listener's connections know of it.
pub(super) struct Shared {
    pub name: String,
    pub metrics: Metrics,
    pub wrong_protocol_warning: RateLimitedWarning,
    /// Whether a new connection is waiting for a slot.
    pub is_full: AtomicBool,
}
