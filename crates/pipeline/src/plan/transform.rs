//! `[transform]` and `[table]`.

use std::path::PathBuf;
use std::sync::Arc;

use tidemark_core::expr::Expr;
use tidemark_core::{ReadSpec, Span};

/// In order: look up, explode, filter, derive, deduplicate.
///
/// Expressions see one widening row: the input's columns, then the look-up's, then the exploded part,
/// then each computed column so far.
#[derive(Debug)]
pub struct Transform {
    pub lookup: Option<Lookup>,
    /// A JSON array, or text that holds one. Each element makes a row, with the element as a string.
    pub explode: Option<Expr>,
    pub filter: Option<Expr>,
    /// The entries of `derive` and `select`.
    pub computed: Vec<Expr>,
    /// The column of the widened row for each column of the output.
    pub output: Vec<usize>,
    pub dedupe: Option<Dedupe>,
    /// Each row is written as soon as it is read, outside any transaction. Never set together with `dedupe`.
    pub is_at_least_once: bool,
}

/// A left join: with no match, the table's columns are null.
#[derive(Debug)]
pub struct Lookup {
    pub table: Arc<Table>,
    /// One for each of the table's key columns and of its type, over the input's columns.
    pub on: Vec<Expr>,
    /// The table's columns that are added to the row.
    pub columns: Vec<usize>,
}

#[derive(Debug)]
pub struct Table {
    pub name: String,
    pub path: PathBuf,
    pub read: ReadSpec,
    pub key: Vec<usize>,
}

#[derive(Debug)]
pub struct Dedupe {
    /// Columns of the widened row.
    pub on: Vec<usize>,
    pub within: Span,
}
