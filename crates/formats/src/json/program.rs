//! One shape of record, compiled into steps that validate it and fill its row in a single pass.

use tidemark_core::{Column, DataType};

use super::scan::{Kind, Scanner, Token};
use super::simd::{Padded, Pattern, Simd, WIDTH, Window};
use super::target::Target;

/// A value's place in a shape.
pub(super) struct Hole {
    /// Its length with its quotes, if it is always a plain string of that length.
    pub width: Option<usize>,
    pub column: Option<usize>,
    /// How many objects it stands in.
    pub depth: usize,
}

/// What a step does once its pattern has matched.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
enum Action {
    #[default]
    None,
    /// Pushes a string that has just been matched.
    MatchedText,
    MatchedTime,
    MatchedOther,
    /// Finds the end of the value that follows.
    Skip,
    /// These three find the end of the value that follows, and push it. Each takes any value, and they differ only in
    /// the kind of value that they have a fast path for.
    Text,
    Number,
    Other,
}

/// Up to a window of bytes at known places, and one action.
#[derive(Clone, Debug, Default)]
#[repr(align(32))]
struct Step {
    pattern: Pattern,
    /// A bit for each byte of the pattern that is in use.
    used: u32,
    length: u8,
    action: Action,
    depth: u8,
    /// For a matched string: how far back from the step's end its text starts, and that text's length.
    back: u8,
    text_length: u8,
    column: usize,
}

#[derive(Clone, Debug, Default)]
pub(super) struct Program {
    steps: Vec<Step>,
    /// The columns that this shape has no value for.
    absent: Vec<usize>,
}

impl Program {
    /// `shape` is a valid record with a zero byte for each of `holes`.
    pub fn compile(&mut self, shape: &[u8], mut holes: impl Iterator<Item = Hole>, targets: &[Target]) {
        self.absent.clear();
        self.absent.extend(0..targets.len());
        self.steps.clear();
        self.steps.push(Step::default());
        for &byte in shape {
            match (byte == 0).then(|| holes.next()).flatten() {
                Some(hole) => self.add_hole(&hole, hole.column.map(|column| targets[column].reader.ty)),
                None => self.add(Some(byte)),
            }
        }
    }

    /// Adds one exact byte, or any plain one.
    fn add(&mut self, byte: Option<u8>) {
        let step = self.last_step(|step| usize::from(step.length) < WIDTH && !step.searches());
        step.pattern.set(step.length.into(), byte);
        step.used |= 1 << step.length;
        step.length += 1;
        step.back += 1;
    }

    fn add_hole(&mut self, hole: &Hole, ty: Option<DataType>) {
        self.absent.retain(|column| Some(*column) != hole.column);
        let width = hole.width.unwrap_or(0);
        (0..width).for_each(|at| self.add((at == 0 || at == width - 1).then_some(b'"')));
        let action = match (hole.width, ty) {
            (Some(_), None) => return,
            (Some(_), Some(DataType::String)) if width - 2 <= WIDTH => Action::MatchedText,
            (Some(_), Some(DataType::Timestamp)) => Action::MatchedTime,
            (Some(_), Some(_)) => Action::MatchedOther,
            (None, None) => Action::Skip,
            (None, Some(DataType::String)) => Action::Text,
            (None, Some(ty)) if ty.is_numeric() => Action::Number,
            (None, Some(_)) => Action::Other,
        };
        let step = self.last_step(|step| step.action == Action::None);
        (step.action, step.depth, step.column) = (action, hole.depth as u8, hole.column.unwrap_or(0));
        (step.back, step.text_length) = (width.saturating_sub(1) as u8, width.saturating_sub(2) as u8);
    }

    /// The last step, or a new one if that has no room.
    fn last_step(&mut self, has_room: impl Fn(&Step) -> bool) -> &mut Step {
        if !self.steps.last().is_some_and(has_room) {
            self.steps.push(Step::default());
        }
        let last = self.steps.len() - 1;
        &mut self.steps[last]
    }

    /// Appends the record's row if it has this shape and nothing wrong with it, or else changes nothing.
    #[inline(always)]
    pub fn run(
        &self,
        simd: impl Simd,
        record: Padded<'_>,
        targets: &mut [Target],
        columns: &mut [Column],
    ) -> bool {
        let mut at = 0;
        for step in &self.steps {
            match step.run(simd, record, at, targets, columns) {
                Some(next) => at = next,
                None => return self.undo(Some(step), columns),
            }
        }
        if at != record.bytes.len() {
            return self.undo(None, columns);
        }
        self.absent.iter().for_each(|column| columns[*column].push_null());
        true
    }

    #[cold]
    fn undo(&self, failed: Option<&Step>, columns: &mut [Column]) -> bool {
        let done =
            self.steps.iter().take_while(|step| !failed.is_some_and(|failed| std::ptr::eq(*step, failed)));
        for step in done.filter(|step| !matches!(step.action, Action::None | Action::Skip)) {
            let column = &mut columns[step.column];
            column.truncate(column.len() - 1);
        }
        false
    }
}

impl Step {
    fn searches(&self) -> bool {
        matches!(self.action, Action::Skip | Action::Text | Action::Number | Action::Other)
    }

    /// Returns where the next step starts.
    #[inline(always)]
    fn run(
        &self,
        simd: impl Simd,
        record: Padded<'_>,
        at: usize,
        targets: &mut [Target],
        columns: &mut [Column],
    ) -> Option<usize> {
        // Valid JSON has no zero byte, so the padding never matches.
        if simd.mismatches(record.window(at), &self.pattern) & self.used != 0 {
            return None;
        }
        let at = at + usize::from(self.length);
        let matched = || (at - usize::from(self.back), usize::from(self.text_length));
        match self.action {
            Action::None => return Some(at),
            Action::MatchedText => {
                let (start, length) = matched();
                // SAFETY: the patterns let through only ASCII there.
                unsafe { columns[self.column].push_str_prefix(record.window(start), length) };
                return Some(at);
            }
            Action::MatchedTime => {
                let (start, length) = matched();
                if let Some(time) =
                    targets[self.column].reader.time.quick(&record.bytes[start..start + length])
                {
                    columns[self.column].push_int(time.0);
                    return Some(at);
                }
            }
            Action::Skip => {
                let window = record.window(at);
                if let Some(length) = string_length(simd, window).or_else(|| number_length(simd, window)) {
                    return Some(at + length);
                }
            }
            Action::Text => {
                let window @ [_, text @ ..] = record.window(at);
                if let Some(length) = string_length(simd, window) {
                    // SAFETY: up to its closing quote the string is ASCII.
                    unsafe { columns[self.column].push_str_prefix(text, length - 2) };
                    return Some(at + length);
                }
            }
            Action::Number => {
                if let Some(end) = number_length(simd, record.window(at)).map(|length| at + length)
                    && targets[self.column]
                        .push_number(&record.bytes[..end], at, &mut columns[self.column])
                        .is_some()
                {
                    return Some(end);
                }
            }
            Action::MatchedOther | Action::Other => {}
        }
        self.run_generally(record.bytes, at, targets, columns)
    }

    /// The action for any value at all.
    #[cold]
    fn run_generally(
        &self,
        record: &[u8],
        at: usize,
        targets: &mut [Target],
        columns: &mut [Column],
    ) -> Option<usize> {
        let (token, next) = if self.searches() {
            let token = Scanner { bytes: record, at }.value(self.depth.into()).ok()?;
            (token, token.end)
        } else {
            let start = at - usize::from(self.back) - 1;
            (Token { start, end: start + usize::from(self.text_length) + 2, kind: Kind::Plain }, at)
        };
        if self.action != Action::Skip {
            targets[self.column].push(record, token, &mut columns[self.column]).ok()?;
        }
        Some(next)
    }
}

/// The length, with its quotes, of a plain ASCII string that ends inside the window.
#[inline(always)]
fn string_length(simd: impl Simd, window: &Window) -> Option<usize> {
    let close = (simd.stops(window) & !1).trailing_zeros() as usize;
    (window[0] == b'"' && *window.get(close)? == b'"').then_some(close + 1)
}

/// The length of a number with no exponent that ends inside the window.
#[inline(always)]
fn number_length(simd: impl Simd, window: &Window) -> Option<usize> {
    let sign = usize::from(window[0] == b'-');
    let others = simd.non_digits(window) & !(sign as u32);
    let point = others.trailing_zeros() as usize;
    let has_point = *window.get(point)? == b'.';
    let end = (others & (others - u32::from(has_point))).trailing_zeros() as usize;
    let whole = (point > sign) & ((window[sign] != b'0') | (point == sign + 1));
    (whole & (end != point + 1) & (*window.get(end)? | 0x20 != b'e')).then_some(end)
}
