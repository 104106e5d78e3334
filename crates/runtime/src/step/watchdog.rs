//! Notices a partition that has records to give and gives none, so that no stall is silent.

use std::collections::BTreeMap;

use tidemark_core::Span;

use super::log::{Log, Seek};
use crate::clock::Every;
use crate::failure::{Failure, Result};
use crate::records::{Offset, Partition};

const ROUND: Span = Span::seconds(10);

pub(super) struct Watchdog {
    round: Every,
    /// The partitions that had more at the last round: their position, and whether more could be read.
    waiting: BTreeMap<Partition, (Offset, bool)>,
}

impl Watchdog {
    pub fn new() -> Self {
        Self { round: Every::new(ROUND), waiting: BTreeMap::new() }
    }

    /// Call it when a fetch has found nothing. `reading` gives the positions of the unpaused partitions.
    pub fn check(&mut self, reading: impl FnOnce() -> Vec<(Partition, Offset)>, log: &dyn Log) -> Result<()> {
        if !self.round.tick(log.now()) {
            return Ok(());
        }
        let (partitions, positions): (Vec<_>, Vec<_>) = reading().into_iter().unzip();
        let before = std::mem::take(&mut self.waiting);
        // A broker that does not answer is reported elsewhere, and is no reason to drop the state.
        let Ok(ends) = log.offsets(&partitions, Seek::End) else { return Ok(()) };
        for ((partition, position), _) in
            partitions.into_iter().zip(positions).zip(ends).filter(|((_, at), end)| at < end)
        {
            let could_read = match before.get(&partition).filter(|(then, _)| *then == position) {
                None => false,
                Some((_, true)) => {
                    return Err(Failure::Transient(format!(
                        "{partition} has records at offset {position} that do not arrive"
                    )));
                }
                Some((_, false)) => match log.stable_ends(std::slice::from_ref(&partition)) {
                    Ok(stable) if stable[0] <= position => {
                        tracing::warn!(
                            "{partition} is held up at offset {position} by a producer's open transaction"
                        );
                        false
                    }
                    asked => asked.is_ok(),
                },
            };
            self.waiting.insert(partition, (position, could_read));
        }
        Ok(())
    }
}
