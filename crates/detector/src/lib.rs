//! Finds anomalies.
