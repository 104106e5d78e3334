//! The state of aggregate functions for many groups: one flat array for each, indexed by slot.

mod distinct;
mod moments;
mod percentile;
mod pick;
mod state;
mod sum;

use std::any::Any;

use tidemark_core::codec::Reader;
use tidemark_core::{Column, DataType, EventTime, Fault, Fraction, RowId, Value};
use tidemark_pipeline::{Call, Function};

use self::state::States;

/// The slot of a row that takes no part.
pub const SKIP: u32 = u32::MAX;

/// One argument of consecutive rows.
pub struct Input<'a> {
    /// `None` for `count(*)`.
    pub column: Option<&'a Column>,
    /// Where the rows start in `column`.
    pub first: usize,
    pub times: &'a [EventTime],
    pub ids: &'a [RowId],
}

/// A slot to take from and a slot to add to.
#[derive(Clone, Copy, Debug)]
pub struct Move {
    pub from: u32,
    pub to: u32,
}

/// Why a group has no result.
pub type Failure = String;

trait Accumulator: Any + Send {
    fn resize(&mut self, slots: usize);

    fn shrink(&mut self);

    fn clear(&mut self, slot: u32);

    /// Adds each row to its slot. Gives a bound on the bytes that lists and sets have grown by.
    fn update(&mut self, input: &Input<'_>, slots: &[u32]) -> usize;

    /// `other` is of the same kind.
    fn merge(&mut self, other: &dyn Any, moves: &[Move]);

    /// Whether `subtract` undoes `merge`.
    fn is_invertible(&self) -> bool;

    fn subtract(&mut self, other: &dyn Any, moves: &[Move]);

    fn write(&self, slot: u32, out: &mut Vec<u8>);

    /// Merges what was written into the slot.
    fn read(&mut self, slot: u32, reader: &mut Reader<'_>) -> Result<(), Fault>;

    /// How many distinct values the slot remembers, where nothing but the job's limit bounds them.
    fn held(&self, _slot: u32) -> u64 {
        0
    }

    fn result(&self, slot: u32, function: Function) -> Result<Value<'static>, Failure>;

    /// The exact mean, if it sums ints or decimals and the slot has any.
    fn mean(&self, _slot: u32) -> Option<Fraction> {
        None
    }
}

fn same_kind<A: Accumulator>(other: &dyn Any) -> &A {
    other.downcast_ref().expect("the cells of a job have one layout")
}

/// What an accumulator is for.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Kind {
    /// One function stands for all that need the same state.
    pub function: Function,
    /// Of the argument.
    pub ty: DataType,
}

impl Kind {
    fn of(call: &Call) -> Self {
        let function = match call.function {
            Function::Avg => Function::Sum,
            Function::Stddev => Function::Variance,
            Function::ApproxPercentile(_) => Function::ApproxPercentile(0.0),
            other => other,
        };
        Self { function, ty: call.argument.as_ref().map_or(DataType::Bool, |argument| argument.ty) }
    }

    /// Whether it does arithmetic on floats, which must then be finite.
    pub fn adds_floats(self) -> bool {
        self.ty == DataType::Float
            && matches!(self.function, Function::Sum | Function::Variance | Function::ApproxPercentile(_))
    }

    /// Whether it keeps its argument's values as they are.
    pub fn keeps_values(self) -> bool {
        use Function::{CollectList, First, Last, Max, Min, Mode};
        matches!(self.function, Min | Max | Mode | First | Last | CollectList(_))
    }

    fn scale(self) -> u8 {
        if let DataType::Decimal(scale) = self.ty { scale } else { 0 }
    }

    fn accumulator(self) -> Box<dyn Accumulator> {
        match self.function {
            Function::Count => Box::new(sum::Counts::default()),
            Function::Sum | Function::Avg if self.adds_floats() => States::<moments::FloatSum>::boxed(self),
            Function::Sum | Function::Avg => Box::new(sum::Sums::new(self)),
            Function::Stddev | Function::Variance => States::<moments::Moments>::boxed(self),
            Function::CountDistinct => States::<distinct::Distinct>::boxed(self),
            Function::ApproxCountDistinct => States::<distinct::Sketch>::boxed(self),
            Function::Mode => States::<distinct::Frequencies>::boxed(self),
            Function::ApproxPercentile(_) => States::<percentile::Buckets>::boxed(self),
            Function::Min | Function::Max => States::<pick::Extreme>::boxed(self),
            Function::First | Function::Last => States::<pick::Edge>::boxed(self),
            Function::CollectList(_) => States::<pick::List>::boxed(self),
        }
    }
}

/// Which accumulators a job has. Calls such as `sum(x)` and `avg(x)` share one if `x` is a plain column and
/// neither has a filter. Saved state follows this rule, so it never changes.
#[derive(Debug, Default)]
pub struct Layout {
    /// Each accumulator, with the call whose argument and filter feed it.
    pub accumulators: Vec<(Kind, usize)>,
    /// The accumulator and function of each call.
    calls: Vec<(usize, Function)>,
}

impl Layout {
    pub fn new(calls: &[Call]) -> Self {
        let plain = |call: &Call| call.argument.as_ref()?.as_column().filter(|_| call.filter.is_none());
        let mut layout = Self::default();
        for (index, call) in calls.iter().enumerate() {
            let shared = layout.accumulators.iter().position(|(kind, other)| {
                *kind == Kind::of(call) && plain(call).is_some() && plain(call) == plain(&calls[*other])
            });
            layout.calls.push((shared.unwrap_or(layout.accumulators.len()), call.function));
            if shared.is_none() {
                layout.accumulators.push((Kind::of(call), index));
            }
        }
        layout
    }
}

/// Which accumulators an operation is for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Part {
    Invertible,
    Others,
}

/// All of a job's accumulators. A cell is one slot across them: one group's state in one pane or window.
pub struct Cells {
    accumulators: Vec<Box<dyn Accumulator>>,
    slots: usize,
    holds_values: bool,
}

impl Cells {
    pub fn new(layout: &Layout) -> Self {
        let kinds = || layout.accumulators.iter().map(|(kind, _)| *kind);
        Self {
            accumulators: kinds().map(Kind::accumulator).collect(),
            slots: 0,
            holds_values: kinds()
                .any(|kind| matches!(kind.function, Function::CountDistinct | Function::Mode)),
        }
    }

    /// New slots are empty.
    pub fn resize(&mut self, slots: usize) {
        self.slots = slots;
        self.accumulators.iter_mut().for_each(|accumulator| accumulator.resize(slots));
    }

    /// Makes sure that there are this many slots, growing by several at a time.
    #[inline]
    pub fn reach(&mut self, slots: usize) {
        if slots > self.slots {
            self.resize(slots + (slots / 8).min(256));
        }
    }

    /// Gives back the room that was kept for growth.
    pub fn shrink(&mut self) {
        self.accumulators.iter_mut().for_each(|accumulator| accumulator.shrink());
    }

    pub fn clear(&mut self, slot: u32) {
        self.accumulators.iter_mut().for_each(|accumulator| accumulator.clear(slot));
    }

    /// Adds rows to one accumulator, and gives a bound on the bytes that lists and sets have grown by.
    pub fn update(&mut self, accumulator: usize, input: &Input<'_>, slots: &[u32]) -> usize {
        self.accumulators[accumulator].update(input, slots)
    }

    pub fn is_invertible(&self) -> bool {
        self.accumulators.iter().all(|accumulator| accumulator.is_invertible())
    }

    pub fn merge(&mut self, part: Part, other: &Self, moves: &[Move]) {
        self.paired(part, other).for_each(|(mine, theirs)| mine.merge(theirs, moves));
    }

    /// Undoes a merge of the invertible part.
    pub fn subtract(&mut self, other: &Self, moves: &[Move]) {
        self.paired(Part::Invertible, other).for_each(|(mine, theirs)| mine.subtract(theirs, moves));
    }

    /// Empties the accumulators that `subtract` leaves alone.
    pub fn clear_others(&mut self, slots: &[u32]) {
        for accumulator in self.accumulators.iter_mut().filter(|accumulator| !accumulator.is_invertible()) {
            slots.iter().for_each(|slot| accumulator.clear(*slot));
        }
    }

    fn paired<'a>(
        &'a mut self,
        part: Part,
        other: &'a Self,
    ) -> impl Iterator<Item = (&'a mut Box<dyn Accumulator>, &'a dyn Any)> {
        let others = other.accumulators.iter().map(|accumulator| &**accumulator as &dyn Any);
        let pairs = self.accumulators.iter_mut().zip(others);
        pairs.filter(move |(mine, _)| mine.is_invertible() == (part == Part::Invertible))
    }

    pub fn write(&self, slot: u32, out: &mut Vec<u8>) {
        self.accumulators.iter().for_each(|accumulator| accumulator.write(slot, out));
    }

    /// Merges a written cell into the slot. Gives how many more distinct values it then holds.
    #[inline]
    pub fn read(&mut self, slot: u32, cell: &[u8]) -> Result<u64, Fault> {
        let (before, mut reader) = (self.held(slot), Reader::new(cell));
        self.accumulators.iter_mut().try_for_each(|accumulator| accumulator.read(slot, &mut reader))?;
        if !reader.is_empty() {
            return Err(Fault::Damaged("a partial result is too long"));
        }
        Ok(self.held(slot) - before)
    }

    /// How many values the slot remembers for `count(DISTINCT)` and `mode`.
    #[inline]
    pub fn held(&self, slot: u32) -> u64 {
        if self.holds_values { self.accumulators.iter().map(|each| each.held(slot)).sum() } else { 0 }
    }

    /// The result of one of the job's calls.
    #[inline]
    pub fn result(&self, layout: &Layout, call: usize, slot: u32) -> Result<Value<'static>, Failure> {
        let (accumulator, function) = layout.calls[call];
        self.accumulators[accumulator].result(slot, function)
    }

    /// The result of a call before it is rounded to a float, if it is a mean of ints or decimals.
    pub fn fraction(&self, layout: &Layout, call: usize, slot: u32) -> Option<Fraction> {
        let (accumulator, _) = layout.calls.get(call).filter(|(_, function)| *function == Function::Avg)?;
        self.accumulators[*accumulator].mean(slot)
    }
}
