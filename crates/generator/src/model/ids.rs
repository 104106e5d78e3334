//! The random sequences that the ids of events are drawn from.

use crate::options::Options;
use crate::random::{Purpose, Random};
use crate::timeline::Timeline;

/// Ids depend on the start too, or deduplication would take a second run for a copy of the first.
pub(super) fn ids(purpose: Purpose, options: &Options, timeline: &Timeline) -> Random {
    Random::new(purpose, &[options.seed, timeline.start.0 as u64, options.rate.to_bits()])
}
