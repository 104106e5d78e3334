//! The fast path: a record is the text of an earlier, valid record with other values in its gaps.
//!
//! Producers repeat their keys, order and spacing, so matching that text settles the structure,
//! duplicate keys and misspelt keys all at once, and only the values are left to validate.

use super::scan::{Kind, Scanner, Token};
use super::window::{Lanes, Padded, WIDTH, Window};

/// How many shapes are remembered.
const MAX_TEMPLATES: usize = 8;
/// Once that many are known, one miss in this many is learned, so that shapeless input pays little.
const RELEARN_EVERY: usize = 32;
/// A shape with more steps than this is not worth its memory.
const MAX_STEPS: usize = 1024;

/// A value in the record that a template is learned from.
#[derive(Clone, Copy, Debug)]
pub(super) struct Gap {
    pub start: usize,
    pub end: usize,
    pub slot: Option<usize>,
    pub depth: usize,
}

/// Up to a window of fixed text, and perhaps a value after it.
#[derive(Clone, Debug)]
struct Step {
    text: Window,
    /// A bit for each byte of `text` that counts.
    mask: u32,
    length: u8,
    /// How deep the value stands, or zero if only more text follows.
    depth: u8,
    slot: usize,
}

#[derive(Clone, Debug, Default)]
struct Template {
    steps: Vec<Step>,
    absent: Vec<usize>,
}

#[derive(Clone, Debug, Default)]
pub(super) struct Templates {
    /// The more often one matches, the nearer it moves to the front.
    known: Vec<Template>,
    misses: usize,
}

impl Templates {
    /// Fills `slots` if the record has a known shape and is valid. The last slot takes unwanted values.
    #[inline(always)]
    pub fn find(
        &mut self,
        lanes: impl Lanes,
        record: &[u8],
        padded: &Padded<'_>,
        slots: &mut [Token],
    ) -> bool {
        for at in 0..self.known.len() {
            if self.known[at].find(lanes, record, padded, slots).is_some() {
                if at > 0 {
                    self.known.swap(at, at - 1);
                }
                return true;
            }
        }
        false
    }

    pub fn learn(&mut self, record: &[u8], gaps: &[Gap], slots: &[Token]) {
        self.misses += 1;
        let full = self.known.len() == MAX_TEMPLATES;
        let text = record.len() - gaps.iter().map(|gap| gap.end - gap.start).sum::<usize>();
        if full && !self.misses.is_multiple_of(RELEARN_EVERY) || gaps.len() + text / WIDTH > MAX_STEPS {
            return;
        }
        let mut template = self.known.pop_if(|_| full).unwrap_or_default();
        let spare = slots.len() - 1;
        template.absent.clear();
        template.absent.extend((0..spare).filter(|slot| slots[*slot].kind == Kind::Absent));
        template.steps.clear();
        let mut at = 0;
        for gap in gaps {
            template.push(&record[at..gap.start], gap.depth as u8, gap.slot.unwrap_or(spare));
            at = gap.end;
        }
        template.push(&record[at..], 0, spare);
        self.known.push(template);
    }
}

impl Template {
    fn push(&mut self, text: &[u8], depth: u8, slot: usize) {
        let mut parts = text.chunks(WIDTH).peekable();
        while let Some(part) = parts.next() {
            let mut text = [0; WIDTH];
            text[..part.len()].copy_from_slice(part);
            let depth = if parts.peek().is_none() { depth } else { 0 };
            let mask = u32::MAX >> (WIDTH - part.len());
            self.steps.push(Step { text, mask, length: part.len() as u8, depth, slot });
        }
    }

    #[inline(always)]
    fn find(&self, lanes: impl Lanes, record: &[u8], padded: &Padded<'_>, slots: &mut [Token]) -> Option<()> {
        let mut at = 0;
        for step in &self.steps {
            // Valid JSON has no zero byte, so the padding never matches.
            if lanes.differences(padded.window(at), &step.text) & step.mask != 0 {
                return None;
            }
            at += usize::from(step.length);
            if step.depth == 0 {
                continue;
            }
            let token = match plain_string_end(lanes, record, padded, at) {
                Some(end) => Token { start: at, end, kind: Kind::Plain },
                None => Scanner { bytes: record, at }.value(step.depth.into()).ok()?,
            };
            at = token.end;
            slots[step.slot] = token;
        }
        for slot in &self.absent {
            slots[*slot].kind = Kind::Absent;
        }
        (at == record.len()).then_some(())
    }
}

/// Where the value at `start` ends, if it is a string of plain ASCII.
#[inline(always)]
fn plain_string_end(lanes: impl Lanes, record: &[u8], padded: &Padded<'_>, start: usize) -> Option<usize> {
    if record.get(start) != Some(&b'"') {
        return None;
    }
    let mut at = start + 1;
    loop {
        let run = lanes.plain_run(padded.window(at));
        at += run;
        if run < WIDTH {
            return (record.get(at) == Some(&b'"')).then_some(at + 1);
        }
    }
}
