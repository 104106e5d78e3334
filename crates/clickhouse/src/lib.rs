//! The connection to ClickHouse, and the names of what Tidemark keeps there.
//!
//! The sink writes through it and the api reads through it. It knows no Kafka, never retries, and puts no
//! secret into a message.

mod connection;
mod error;
mod sql;
mod table;

pub use connection::Connection;
pub use error::Error;
pub use sql::{Sql, column_type, identifier, literal};
pub use table::Table;
