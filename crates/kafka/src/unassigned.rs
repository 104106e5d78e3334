//! Notices partitions that a settled group has given to nobody.
//!
//! A cooperative rebalance takes a partition away in one round and hands it on in a second, which the old
//! owner has to ask for. If it restarts in between, it gets its static membership back with no rebalance,
//! and the second round never comes.

use std::time::SystemTime;

use tidemark_core::codec::Reader;
use tidemark_core::{Fault, Span};
use tidemark_engine::records::Partition;
use tidemark_engine::timer::Every;

use crate::cluster::Cluster;

pub struct UnassignedCheck {
    round: Every,
    suspect: Option<Partition>,
}

impl Default for UnassignedCheck {
    fn default() -> Self {
        Self { round: Every::new(Span::seconds(5)), suspect: None }
    }
}

impl UnassignedCheck {
    /// Finds a partition that no member of the group had in two checks running. `others` are those that this copy
    /// lacks.
    pub fn find(
        &mut self,
        cluster: &Cluster,
        group: &str,
        others: impl FnOnce() -> Vec<Partition>,
    ) -> Option<Partition> {
        if !self.round.tick(SystemTime::now().into()) {
            return None;
        }
        let (earlier, others) = (self.suspect.take(), others());
        if others.is_empty() {
            return None;
        }
        let assignments = cluster.assignments(group)?;
        let owned =
            assignments.iter().map(|bytes| parse(bytes)).collect::<Result<Vec<_>, _>>().ok()?.concat();
        self.suspect = others.into_iter().find(|partition| !owned.contains(partition));
        earlier.filter(|earlier| self.suspect.as_ref() == Some(earlier))
    }
}

/// A member's assignment, as the consumer protocol spells it.
fn parse(bytes: &[u8]) -> Result<Vec<Partition>, Fault> {
    let (mut reader, mut partitions) = (Reader::new(bytes), Vec::new());
    if reader.is_empty() {
        return Ok(partitions);
    }
    let _version: [u8; 2] = reader.array()?;
    for _ in 0..i32::from_be_bytes(reader.array()?) {
        let length = u16::from_be_bytes(reader.array()?);
        let topic = String::from_utf8_lossy(reader.raw(length.into())?);
        for _ in 0..i32::from_be_bytes(reader.array()?) {
            partitions.push(Partition::new(&topic, i32::from_be_bytes(reader.array()?)));
        }
    }
    Ok(partitions)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_assignment_gives_its_partitions() {
        let bytes = b"\0\0\0\0\0\x01\0\x02ab\0\0\0\x02\0\0\0\0\0\0\0\x02\0\0\0\0";
        assert_eq!(parse(bytes), Ok(vec![Partition::new("ab", 0), Partition::new("ab", 2)]));
        assert!(parse(&bytes[..15]).is_err());
    }
}
