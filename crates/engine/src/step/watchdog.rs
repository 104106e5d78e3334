//! Notices a partition whose unread records do not arrive, so that no stall is silent.

use std::collections::BTreeMap;

use tidemark_core::Span;

use crate::failure::{Failure, Result};
use crate::input::Cursors;
use crate::log::{Log, Seek};
use crate::records::{Offset, Partition};
use crate::timer::Every;

const ROUND: Span = Span::seconds(10);
const HELD_ROUNDS: u32 = 3;

pub struct Watchdog {
    round: Every,
    /// The partitions that had unread offsets at the last round: their position, and whether a committed reader
    /// could have read on from there.
    waiting: BTreeMap<Partition, (Offset, bool)>,
    /// Where an open transaction holds a partition up, and in how many rounds running it has.
    held: BTreeMap<Partition, (Offset, u32)>,
}

impl Watchdog {
    pub fn new() -> Self {
        Self { round: Every::new(ROUND), waiting: BTreeMap::new(), held: BTreeMap::new() }
    }

    /// Why the step is not ready, if an open transaction has held a partition up for longer than a dead copy's
    /// transaction could.
    pub fn trouble(&self, cursors: &Cursors) -> Option<String> {
        let has_moved =
            |partition, offset| cursors.owned.get(partition).is_some_and(|cursor| cursor.position != offset);
        let mut held = self.held.iter();
        let (partition, (offset, _)) = held.find(|(partition, (offset, rounds))| {
            *rounds >= HELD_ROUNDS && !has_moved(*partition, *offset)
        })?;
        Some(held_up(partition, *offset))
    }

    /// Call it when a fetch has found nothing. `reading` gives the positions of the unpaused partitions.
    pub fn check(&mut self, reading: impl FnOnce() -> Vec<(Partition, Offset)>, log: &dyn Log) -> Result<()> {
        if !self.round.tick(log.now()) {
            return Ok(());
        }
        let (partitions, positions): (Vec<_>, Vec<_>) = reading().into_iter().unzip();
        let (before, held) = (std::mem::take(&mut self.waiting), std::mem::take(&mut self.held));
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
                        tracing::warn!("{}", held_up(&partition, position));
                        let rounds = held.get(&partition).map_or(0, |(_, rounds)| *rounds);
                        self.held.insert(partition.clone(), (position, rounds + 1));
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

fn held_up(partition: &Partition, offset: Offset) -> String {
    format!("{partition} is held up at offset {offset} by a producer's open transaction")
}
