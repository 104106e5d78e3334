//! Letting the rest of a file settle a value that can be read in two ways.

use crate::problem::quote_bytes;

/// How far ahead a value is looked for that settles how an earlier one is to be read.
pub(super) const LOOK_AHEAD_BYTES: usize = 32 << 20;

/// What the values so far say about a choice between two readings.
#[derive(Clone, Debug, Default)]
pub(super) struct Evidence {
    /// How many values allow only the first reading, and only the second.
    pub votes: [u64; 2],
    /// The first value that allows both, with its line.
    pub first_ambiguous: Option<(u64, String)>,
}

impl Evidence {
    pub fn add(&mut self, readings: [bool; 2], line: u64, text: &str) {
        match readings {
            [true, true] if self.first_ambiguous.is_none() => {
                self.first_ambiguous = Some((line, quote_bytes(text.as_bytes())))
            }
            [true, false] => self.votes[0] += 1,
            [false, true] => self.votes[1] += 1,
            _ => {}
        }
    }

    /// The reading that has more than ten times the votes of the other. So a stray value does not overturn a column,
    /// and a true mixture settles nothing.
    pub fn verdict(votes: [u64; 2]) -> Option<usize> {
        (0..2).find(|side| votes[*side] > 10 * votes[1 - side])
    }
}
