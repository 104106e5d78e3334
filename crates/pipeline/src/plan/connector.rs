//! `[store]`, `[export]` and `[collect]`: the jobs with one end outside Kafka.

use tidemark_core::Span;

#[derive(Debug)]
pub struct Store {
    pub table: String,
    /// Rows older than this expire.
    pub keep: Option<Span>,
}

#[derive(Debug)]
pub enum Export {
    Console,
    /// A sink in the user's own program.
    Custom,
}

#[derive(Debug)]
pub enum Collect {}
