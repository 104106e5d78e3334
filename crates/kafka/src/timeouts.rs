//! How long Kafka is waited for.

use std::time::Duration;

/// How long a request may take before it counts as a transient failure.
pub const TIMEOUT: Duration = Duration::from_secs(15);

/// How long to wait for another's transaction: its time-out, and the broker's round that notices it.
pub const TRANSACTION_PATIENCE: Duration = Duration::from_secs(40);
