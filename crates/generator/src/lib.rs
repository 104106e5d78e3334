//! Seeded sample events.
