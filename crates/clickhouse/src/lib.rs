//! The connection to ClickHouse and the names of what Tidemark keeps there.
