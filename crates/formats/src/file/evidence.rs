//! Letting the rest of a file settle a value that can be read in two ways.

use crate::problem::shown;

/// How far ahead a value is looked for that settles how an earlier one is to be read.
pub(super) const LOOK_AHEAD_BYTES: usize = 32 << 20;

/// What the values so far say about a choice between two readings.
#[derive(Clone, Debug, Default)]
pub(super) struct Evidence {
    /// How many values allow only the first reading, and only the second.
    pub votes: [u64; 2],
    /// The first value that allows both, with its line.
    pub doubt: Option<(u64, String)>,
}

impl Evidence {
    pub fn add(&mut self, readings: [bool; 2], line: u64, text: &str) {
        match readings {
            [true, true] if self.doubt.is_none() => self.doubt = Some((line, shown(text.as_bytes()))),
            [true, false] => self.votes[0] += 1,
            [false, true] => self.votes[1] += 1,
            _ => {}
        }
    }

    /// A stray value does not overturn a column, but a true mixture settles nothing.
    pub fn verdict(votes: [u64; 2]) -> Option<usize> {
        (0..2).find(|side| votes[*side] > 10 * votes[1 - side])
    }
}
