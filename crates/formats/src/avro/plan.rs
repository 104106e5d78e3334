//! One writer's schema, compiled into steps that fill a row in a single pass.

use std::sync::Arc;

use tidemark_core::{Column, DataType};

use super::datum::Datum;
use super::schema::{Schema, Type};
use crate::binary::{Logical, Wanted, Wire, window};
use crate::json::Target;
use crate::keys::{Keys, Wish};
use crate::time::YEARS;

/// Unions within records within unions multiply. Beyond this many steps the rest is left to the general path.
const MAX_STEPS: usize = 10_000;

#[derive(Debug)]
enum Step {
    SkipVarint,
    SkipSized,
    Skip {
        ty: usize,
        depth: usize,
    },
    Read {
        ty: usize,
        column: usize,
        wish: Wish,
    },
    /// These three do what `Read` does, and sooner, for the commonest types.
    Text {
        column: usize,
    },
    Instant {
        column: usize,
        micros: i64,
    },
    Units {
        column: usize,
        factor: i64,
        ty: usize,
    },
    Null {
        column: usize,
    },
    /// The steps of each branch.
    Union(Vec<Vec<Step>>),
    /// A record that gets here goes the general path.
    GiveUp,
}

#[derive(Debug)]
pub(crate) struct Plan {
    pub schema: Arc<Schema>,
    steps: Vec<Step>,
}

impl Plan {
    pub fn compile(schema: &Arc<Schema>, wanted: Option<&[Wanted]>, keys: Keys<'_>) -> Self {
        let (mut compiler, mut steps) = (Compiler { schema, steps_left: MAX_STEPS }, Vec::new());
        match (wanted, &schema.types[schema.root]) {
            (Some(wanted), Type::Record(_)) => compiler.open(schema.root, wanted, keys, 0, &mut steps),
            _ => steps.push(Step::GiveUp),
        }
        Self { schema: Arc::clone(schema), steps }
    }

    /// Pushes the record's row. After `None`, some columns may have been pushed to.
    #[inline]
    pub fn run(&self, record: &[u8], targets: &mut [Target], columns: &mut [Column]) -> Option<()> {
        let mut run =
            Run { schema: &self.schema, record, datum: Datum::new(&self.schema, record), targets, columns };
        run.steps(&self.steps, Wire(record))?.end().ok()
    }
}

struct Run<'a> {
    schema: &'a Schema,
    record: &'a [u8],
    datum: Datum<'a>,
    targets: &'a mut [Target],
    columns: &'a mut [Column],
}

impl<'a> Run<'a> {
    /// `wire` is passed by value, so that it stays in registers.
    #[inline(always)]
    fn steps(&mut self, steps: &[Step], mut wire: Wire<'a>) -> Option<Wire<'a>> {
        let record = self.record;
        let read_so_far = |wire: Wire<'_>| &record[..record.len() - wire.0.len()];
        for step in steps {
            match *step {
                Step::SkipVarint => _ = wire.varint().ok()?,
                Step::SkipSized => _ = wire.sized().ok()?,
                Step::Text { column } => {
                    let length = wire.sized().ok()?.len();
                    window::push_text(read_so_far(wire), length, &mut self.columns[column])?;
                }
                Step::Instant { column, micros } => {
                    let time = wire.zigzag().ok()?.checked_mul(micros).filter(|time| YEARS.contains(time))?;
                    self.columns[column].push_int(time);
                }
                Step::Units { column, factor, ty } => {
                    let (start, length) = (wire, wire.sized().ok()?.len());
                    match window::signed(read_so_far(wire), length) {
                        Some(units) => {
                            self.columns[column].push_units(i128::from(units) * i128::from(factor))
                        }
                        None => _ = self.other(&Step::Read { ty, column, wish: Wish::default() }, start)?,
                    }
                }
                _ => wire = self.other(step, wire)?,
            }
        }
        Some(wire)
    }

    #[inline(never)]
    fn other(&mut self, step: &Step, wire: Wire<'a>) -> Option<Wire<'a>> {
        self.datum.wire = wire;
        match *step {
            Step::Skip { ty, depth } => self.datum.skip(ty, depth).ok()?,
            Step::Read { ty, column, wish } => {
                let scalar = self.datum.scalar(&self.schema.types[ty], wish).ok()?;
                scalar.push(&mut self.targets[column], &mut self.columns[column])?;
            }
            Step::Null { column } => self.columns[column].push_null(),
            Step::Union(ref branches) => {
                let steps = self.datum.branch(branches).ok()?;
                return self.steps(steps, self.datum.wire);
            }
            _ => return None,
        }
        Some(self.datum.wire)
    }
}

struct Compiler<'a> {
    schema: &'a Schema,
    steps_left: usize,
}

impl Compiler<'_> {
    fn add(&mut self, ty: usize, wanted: &[Wanted], keys: Keys<'_>, depth: usize, steps: &mut Vec<Step>) {
        self.steps_left = self.steps_left.saturating_sub(1);
        let step = match (&self.schema.types[ty], wanted) {
            _ if self.steps_left == 0 => Step::GiveUp,
            (Type::Int(_) | Type::Long(_), []) => Step::SkipVarint,
            (Type::String(_) | Type::Bytes(_), []) => Step::SkipSized,
            (_, []) => Step::Skip { ty, depth },
            (Type::Union(branches), _) => {
                let branch = |branch: &usize| {
                    let mut steps = Vec::new();
                    match self.schema.types[*branch] {
                        Type::Union(_) => steps.push(Step::GiveUp),
                        _ => self.add(*branch, wanted, keys, depth, &mut steps),
                    }
                    steps
                };
                Step::Union(branches.iter().map(branch).collect())
            }
            (Type::Null, _) if wanted.iter().all(|field| field.is_optional) => {
                return steps.extend(wanted.iter().map(|field| Step::Null { column: field.column }));
            }
            (Type::Record(_), _) => return self.open(ty, wanted, keys, depth, steps),
            (Type::Array(_) | Type::Map(_), _) => Step::GiveUp,
            (_, [field]) if field.has_arrived() => self.read(ty, field, keys.wish()),
            _ => Step::GiveUp,
        };
        steps.push(step);
    }

    fn read(&self, ty: usize, field: &Wanted, wish: Wish) -> Step {
        let column = field.column;
        let quick = match (&self.schema.types[ty], field.ty) {
            (Type::String(Logical::None | Logical::Uuid), DataType::String) => Some(Step::Text { column }),
            (Type::Long(logical), DataType::Timestamp) => {
                logical.instant_micros().map(|micros| Step::Instant { column, micros })
            }
            (Type::Bytes(Logical::Decimal(own @ 0..)), DataType::Decimal(scale)) => {
                let more = u32::try_from(i32::from(scale) - own).ok();
                more.map(|places| Step::Units { column, factor: 10_i64.pow(places), ty })
            }
            _ => None,
        };
        quick.unwrap_or(Step::Read { ty, column, wish })
    }

    /// Adds the steps of a record.
    fn open(&mut self, ty: usize, wanted: &[Wanted], keys: Keys<'_>, depth: usize, steps: &mut Vec<Step>) {
        let Type::Record(fields) = &self.schema.types[ty] else { return };
        let mut names = Vec::from_iter(fields.iter().map(|field| field.name.as_str()));
        names.sort_unstable();
        names.dedup();
        let absent = Wanted::absent(wanted, &names, keys).filter(|_| names.len() == fields.len());
        let Some(absent) = absent else { return steps.push(Step::GiveUp) };
        steps.extend(absent.into_iter().map(|column| Step::Null { column }));
        for field in fields {
            self.add(
                field.ty,
                &Wanted::below(wanted, &field.name),
                keys.child(&field.name),
                depth + 1,
                steps,
            );
            if matches!(steps.last(), Some(Step::GiveUp)) {
                break;
            }
        }
    }
}
