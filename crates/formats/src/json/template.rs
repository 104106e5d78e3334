//! The fast path: a record is the text of an earlier, valid record with other values in its gaps.
//!
//! Producers repeat their keys, order and spacing, so matching that text settles the structure,
//! duplicate keys and misspelt keys all at once, and only the values are left to validate.
//!
//! Searching for a value's end is slow, because each search has to wait for the one before it. Ids, times and
//! codes keep their length from record to record. So a template assumes that every string does, and searches
//! only for the ends of those that it has seen change.

use tidemark_core::Column;

use super::program::{Hole, Program};
use super::scan::{Kind, Token};
use super::simd::{Padded, Simd, WIDTH};
use super::target::Target;

/// How many shapes are remembered.
const MAX_TEMPLATES: usize = 8;
/// Once that many are known, one new shape in this many is learned, so shapeless input pays little.
const RELEARN_EVERY: usize = 32;
/// A shape with more text than this is not worth its memory.
const MAX_SHAPE_BYTES: usize = 16 << 10;
/// A longer string is searched for its end, whatever its length has been.
const MAX_WIDTH: usize = 2 * WIDTH;
/// A miss costs about as much as this many searches. Rarer misses leave the widths as they are.
const MISS_COST: u64 = 64;
const MAX_CREDIT: u64 = 16 * MISS_COST;

/// A value in the record that a template is learned from.
#[derive(Clone, Copy, Debug)]
pub(super) struct Gap {
    pub value: Token,
    pub column: Option<usize>,
    pub depth: usize,
}

#[derive(Clone, Debug, Default)]
struct Template {
    /// The record with a zero byte for each value.
    shape: Vec<u8>,
    /// For each value, the one length that it has had as a plain string, quotes included.
    widths: Vec<Option<usize>>,
    program: Program,
    /// The number of matches, less `MISS_COST` for each miss of this shape. While there is credit, a miss leaves
    /// `widths` as they are.
    credit: u64,
}

#[derive(Clone, Debug, Default)]
pub(super) struct Templates {
    /// The more often one matches, the nearer it moves to the front.
    known: Vec<Template>,
    new_shapes: usize,
    shape: Vec<u8>,
}

impl Templates {
    /// Appends the record's row if it has a known shape and nothing wrong with it.
    #[inline(always)]
    pub fn decode(
        &mut self,
        simd: impl Simd,
        record: Padded<'_>,
        targets: &mut [Target],
        columns: &mut [Column],
    ) -> bool {
        for (at, template) in self.known.iter_mut().enumerate() {
            if template.program.run(simd, record, targets, columns) {
                template.credit += 1;
                if at > 0 {
                    self.known.swap(at, at - 1);
                }
                return true;
            }
        }
        false
    }

    /// Learns from a good record that no template matched.
    pub fn learn(&mut self, record: &[u8], gaps: &[Gap], targets: &[Target]) {
        self.shape.clear();
        let mut at = 0;
        for gap in gaps {
            self.shape.extend_from_slice(&record[at..gap.value.start]);
            self.shape.push(0);
            at = gap.value.end;
        }
        self.shape.extend_from_slice(&record[at..]);
        let widths = gaps.iter().map(|gap| {
            let text = &record[gap.value.start..gap.value.end];
            (gap.value.kind == Kind::Plain && text.len() <= MAX_WIDTH && text.is_ascii())
                .then_some(text.len())
        });
        if let Some(template) = self.known.iter_mut().find(|template| template.shape == self.shape) {
            if template.credit >= MISS_COST {
                template.credit = template.credit.min(MAX_CREDIT) - MISS_COST;
                return;
            }
            template.widths.iter_mut().zip(widths).for_each(|(old, new)| *old = old.filter(|_| *old == new));
            return template.compile(gaps, targets);
        }
        self.new_shapes += 1;
        let full = self.known.len() == MAX_TEMPLATES;
        let matchable = self.shape.len() <= MAX_SHAPE_BYTES && !self.shape.contains(&b'\\');
        if matchable && (!full || self.new_shapes.is_multiple_of(RELEARN_EVERY)) {
            let mut template = self.known.pop_if(|_| full).unwrap_or_default();
            template.shape.clone_from(&self.shape);
            template.widths.clear();
            template.widths.extend(widths);
            template.credit = 0;
            template.compile(gaps, targets);
            self.known.push(template);
        }
    }
}

impl Template {
    fn compile(&mut self, gaps: &[Gap], targets: &[Target]) {
        let hole = |(gap, width): (&Gap, &Option<usize>)| Hole {
            width: *width,
            column: gap.column,
            depth: gap.depth,
        };
        let holes = gaps.iter().zip(&self.widths).map(hole);
        self.program.compile(&self.shape, holes, targets);
    }
}
