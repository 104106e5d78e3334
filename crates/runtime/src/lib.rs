//! The Kafka loop that every service runs.
