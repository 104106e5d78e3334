//! The counts that show that every record is accounted for.

use std::ops::AddAssign;

use serde::{Deserialize, Serialize};
use tidemark_core::Counts;

/// How many rows a job has read, what became of them, and how many it has written.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(from = "[u64; 8]", into = "[u64; 8]")]
pub struct RowCounts {
    pub rows_in: u64,
    /// Once all steps have caught up, these add up to `rows_in`.
    pub counts: Counts,
    pub rows_out: u64,
    /// Rows whose time was ahead of the clock.
    pub future: u64,
}

impl AddAssign for RowCounts {
    fn add_assign(&mut self, other: Self) {
        self.rows_in += other.rows_in;
        self.counts += other.counts;
        self.rows_out += other.rows_out;
        self.future += other.future;
    }
}

impl From<RowCounts> for [u64; 8] {
    fn from(RowCounts { rows_in, counts, rows_out, future }: RowCounts) -> Self {
        [
            rows_in,
            counts.used,
            counts.filtered,
            counts.duplicate,
            counts.late,
            counts.rejected,
            rows_out,
            future,
        ]
    }
}

impl From<[u64; 8]> for RowCounts {
    fn from([rows_in, used, filtered, duplicate, late, rejected, rows_out, future]: [u64; 8]) -> Self {
        Self { rows_in, counts: Counts { used, filtered, duplicate, late, rejected }, rows_out, future }
    }
}
