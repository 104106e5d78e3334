//! Names that an earlier release exported, so that programs written against it still compile.

pub use crate::saved_list::SavedList as Ledger;
