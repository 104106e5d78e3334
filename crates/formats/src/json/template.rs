//! The fast path: a record is the text of an earlier, valid record with other values in its gaps.
//!
//! Producers repeat their keys, order and spacing, so matching that text settles the structure,
//! duplicate keys and misspelt keys all at once, and only the values are left to validate.
//!
//! Each search for a value's end has to wait for the one before it. Ids, times and codes keep their
//! length, so a template takes every string to do so until it sees otherwise, and searches for few.

use super::scan::{Kind, Scanner, Token};
use super::window::{Lanes, Padded, Pattern, WIDTH, Window};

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
    pub slot: Option<usize>,
    pub depth: usize,
}

/// Up to a window of bytes at known places, and perhaps a value of any length after them.
#[derive(Clone, Debug, Default)]
#[repr(align(32))]
struct Step {
    pattern: Pattern,
    /// A bit for each byte of the pattern that is in use.
    used: u32,
    length: u8,
    /// How deep the value after it stands, or zero if there is none.
    depth: u8,
    slot: u32,
    /// A wanted string that opens in this window: where, its width if there is one, and its slot.
    capture: (u8, u8, u32),
}

#[derive(Clone, Debug, Default)]
struct Template {
    /// The record with a zero byte for each value.
    shape: Vec<u8>,
    /// For each value, the one length that it has had as a plain string, quotes included.
    widths: Vec<Option<usize>>,
    steps: Vec<Step>,
    absent: Vec<usize>,
    /// Matches, less the cost of the misses that other widths have caused.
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
    /// Fills `slots` if the record has a known shape and is valid. The last slot takes unwanted values.
    #[inline(always)]
    pub fn find(&mut self, lanes: impl Lanes, record: Padded<'_>, slots: &mut [Token]) -> bool {
        for (at, template) in self.known.iter_mut().enumerate() {
            if template.find(lanes, record, slots).is_some() {
                template.credit += 1;
                if at > 0 {
                    self.known.swap(at, at - 1);
                }
                return true;
            }
        }
        false
    }

    /// Learns from a valid record that no template matched.
    pub fn learn(&mut self, record: &[u8], gaps: &[Gap], slots: &[Token]) {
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
            return template.compile(gaps, slots);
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
            template.compile(gaps, slots);
            self.known.push(template);
        }
    }
}

impl Template {
    fn compile(&mut self, gaps: &[Gap], slots: &[Token]) {
        let spare = slots.len() - 1;
        self.absent.clear();
        self.absent.extend((0..spare).filter(|slot| slots[*slot].kind == Kind::Absent));
        self.steps.clear();
        let mut step = Step::default();
        let mut values = gaps.iter().zip(&self.widths);
        for (at, text) in self.shape.split(|byte| *byte == 0).enumerate() {
            match (at > 0).then(|| values.next()).flatten() {
                Some((gap, Some(width))) => step.add_string(*width, gap.slot, &mut self.steps),
                Some((gap, None)) => {
                    (step.depth, step.slot) = (gap.depth as u8, gap.slot.unwrap_or(spare) as u32);
                    self.steps.push(std::mem::take(&mut step));
                }
                None => {}
            }
            text.iter().for_each(|byte| step.add(Some(*byte), &mut self.steps));
        }
        self.steps.push(step);
    }

    #[inline(always)]
    fn find(&self, lanes: impl Lanes, record: Padded<'_>, slots: &mut [Token]) -> Option<()> {
        let mut at = 0;
        for step in &self.steps {
            // Valid JSON has no zero byte, so the padding never matches.
            if lanes.mismatches(record.window(at), &step.pattern) & step.used != 0 {
                return None;
            }
            if let (offset, width @ 1.., slot) = step.capture {
                let start = at + usize::from(offset);
                slots[slot as usize] = Token { start, end: start + usize::from(width), kind: Kind::Plain };
            }
            at += usize::from(step.length);
            if step.depth > 0 {
                let slot = &mut slots[step.slot as usize];
                at = match short_value(lanes, record.window(at)) {
                    Some((length, kind)) => {
                        *slot = Token { start: at, end: at + length, kind };
                        at + length
                    }
                    None => any_value(record.bytes, at, step.depth, slot)?,
                };
            }
        }
        for slot in &self.absent {
            slots[*slot].kind = Kind::Absent;
        }
        (at == record.bytes.len()).then_some(())
    }
}

impl Step {
    /// Adds one exact byte, or any plain one. A full step moves to `done`.
    fn add(&mut self, byte: Option<u8>, done: &mut Vec<Self>) {
        if usize::from(self.length) == WIDTH {
            done.push(std::mem::take(self));
        }
        self.pattern.set(self.length.into(), byte);
        self.used |= 1 << self.length;
        self.length += 1;
    }

    fn add_string(&mut self, width: usize, slot: Option<usize>, done: &mut Vec<Self>) {
        if let Some(slot) = slot {
            if self.capture.1 > 0 {
                done.push(std::mem::take(self));
            }
            self.capture = (self.length, width as u8, slot as u32);
        }
        (0..width).for_each(|at| self.add((at == 0 || at == width - 1).then_some(b'"'), done));
    }
}

/// The length and kind of a plain string, or a number with no exponent, that ends inside the window.
#[inline(always)]
fn short_value(lanes: impl Lanes, window: &Window) -> Option<(usize, Kind)> {
    if window[0] == b'"' {
        let close = (lanes.stops(window) & !1).trailing_zeros() as usize;
        return (*window.get(close)? == b'"').then_some((close + 1, Kind::Plain));
    }
    let sign = usize::from(window[0] == b'-');
    let others = lanes.non_digits(window) & !(sign as u32);
    let point = others.trailing_zeros() as usize;
    let has_point = *window.get(point)? == b'.';
    let end = (others & (others - u32::from(has_point))).trailing_zeros() as usize;
    let whole = (point > sign) & ((window[sign] != b'0') | (point == sign + 1));
    (whole & (end != point + 1) & (*window.get(end)? | 0x20 != b'e')).then_some((end, Kind::Number))
}

#[cold]
fn any_value(record: &[u8], start: usize, depth: u8, slot: &mut Token) -> Option<usize> {
    *slot = Scanner { bytes: record, at: start }.value(depth.into()).ok()?;
    Some(slot.end)
}
