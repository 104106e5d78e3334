//! Names that release 0.1.0 had, for the programs that were written against it.

use tidemark_engine::commit::RowCounts;

use crate::Simulation;

#[doc(hidden)]
impl Simulation {
    pub fn tally(&self, job: &str) -> RowCounts {
        self.row_counts(job)
    }
}
