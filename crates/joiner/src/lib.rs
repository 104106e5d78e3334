//! Joins two streams within a time range.
