//! The second step of a job with state, which owns the keys of its shuffle partitions.

mod checkpoints;
mod inbox;
mod shard;
mod step;
mod work_limit;

pub(crate) use self::step::MergeStep;
