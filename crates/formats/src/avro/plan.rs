//! One writer's schema, compiled into steps that fill a row in a single pass.

use std::sync::Arc;

use tidemark_core::Column;

use super::datum::Datum;
use super::schema::{Schema, Type};
use crate::binary::Wanted;
use crate::json::Target;
use crate::keys::{Keys, Wish};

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
        let mut datum = Datum::new(&self.schema, record);
        self.run_steps(&self.steps, &mut datum, targets, columns)?;
        datum.wire.end().ok()
    }

    fn run_steps<'a>(
        &'a self,
        steps: &[Step],
        datum: &mut Datum<'a>,
        targets: &mut [Target],
        columns: &mut [Column],
    ) -> Option<()> {
        for step in steps {
            match *step {
                Step::SkipVarint => _ = datum.wire.varint().ok()?,
                Step::SkipSized => _ = datum.wire.sized().ok()?,
                Step::Skip { ty, depth } => datum.skip(ty, depth).ok()?,
                Step::Read { ty, column, wish } => {
                    let scalar = datum.scalar(&self.schema.types[ty], wish).ok()?;
                    scalar.push(&mut targets[column], &mut columns[column])?;
                }
                Step::Null { column } => columns[column].push_null(),
                Step::Union(ref branches) => {
                    let steps = datum.branch(branches).ok()?;
                    self.run_steps(steps, datum, targets, columns)?;
                }
                Step::GiveUp => return None,
            }
        }
        Some(())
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
            (_, [field]) if field.has_arrived() => Step::Read { ty, column: field.column, wish: keys.wish() },
            _ => Step::GiveUp,
        };
        steps.push(step);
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
