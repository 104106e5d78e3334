//! Stores a stream in a ClickHouse table, exactly once.
