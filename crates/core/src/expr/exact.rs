//! Evaluates arithmetic on ints and decimals as fractions, so that a cast or a `round` rounds it once.
//!
//! A quotient has the type float. The check marks each operation that must not see that float, with
//! [`ExactOp::Fractions`], and only those come here.

use std::cell::OnceCell;
use std::cmp::Ordering;

use super::number::float_as;
use super::{Call, EvalError, Evaluated, Expr, Node, NumberOp, Op, cast, decide, truth};
use crate::{DataType, EventTime, Fraction, Row, Value};

/// About 2,400 digits. Without a limit, each entry that squares the one before would double the work.
pub const MAX_FRACTION_BITS: u64 = 8192;
/// Up to this many earlier entries are remembered without allocating.
const FEW_ENTRIES: usize = 8;

#[derive(Clone, Copy, Debug)]
pub enum ExactOp {
    /// The root of an expression with exact parts. Its arguments are the expression as fingerprints spell it,
    /// which is never evaluated, and the same with its exact parts marked.
    Root,
    /// Evaluates its first argument in fractions. Pairs follow: the column of an earlier entry that the
    /// argument depends on, and that entry's expression, in the order of the entries.
    Fractions,
    /// A cast to a wider number that nobody wrote. In fractions it does nothing.
    Widen,
}

/// A value on its way to being rounded.
#[derive(Clone, Debug)]
pub enum Exact<'a> {
    Value(Value<'a>),
    Fraction(Fraction),
}

type Outcome<'a> = Result<Exact<'a>, EvalError>;

const NULL: Exact<'static> = Exact::Value(Value::Null);

impl<'a> Exact<'a> {
    fn is_null(&self) -> bool {
        matches!(self, Self::Value(Value::Null))
    }

    /// `None` for a float, and for what is no number.
    #[inline]
    fn fraction(&self) -> Option<Fraction> {
        match self {
            Self::Value(value) => value.as_decimal().map(Fraction::from),
            Self::Fraction(fraction) => Some(fraction.clone()),
        }
    }

    /// What an operation with a float in it takes this for.
    fn approximate(&self) -> Value<'_> {
        match self {
            Self::Value(value) => value.borrowed(),
            Self::Fraction(fraction) => fraction.to_f64().into(),
        }
    }

    fn compare(&self, other: &Exact<'_>) -> Ordering {
        match self.fraction().zip(other.fraction()) {
            Some((left, right)) => left.cmp(&right),
            None => self.approximate().compare(&other.approximate()),
        }
    }

    /// The one rounding.
    fn into_value(self, ty: DataType) -> Evaluated<'a> {
        let fraction = match self {
            Self::Value(value) => return cast(value, ty),
            Self::Fraction(fraction) => fraction,
        };
        let value = match ty {
            DataType::Int => fraction.to_i64().map(Value::from),
            DataType::Decimal(scale) => fraction.to_decimal(scale).map(Value::from),
            DataType::Timestamp => fraction.to_decimal(6).and_then(|seconds| cast(seconds.into(), ty).ok()),
            _ => float_as(fraction.to_f64(), DataType::Float),
        };
        value.ok_or_else(|| EvalError(format!("about {:e} is too large for {ty}", fraction.to_f64())))
    }

    fn into_owned(self) -> Exact<'static> {
        match self {
            Self::Value(value) => Exact::Value(value.into_owned()),
            Self::Fraction(fraction) => Exact::Fraction(fraction),
        }
    }
}

impl ExactOp {
    /// Not inlined, so that it takes no room in the frames of all other operations.
    #[inline(never)]
    pub(super) fn eval<'a, R: Row + ?Sized>(self, call: &Call<'a, R>, ty: DataType) -> Evaluated<'a> {
        let Call { args, row, now } = *call;
        match self {
            Self::Root => match call.arg(1)? {
                // The check went by a constant's float, such as that of a divisor which is exactly zero.
                Value::Null if !args[0].nullable => {
                    Err(EvalError("the exact result is null, and its column may not be".into()))
                }
                value => Ok(value),
            },
            Self::Widen => cast(call.arg(0)?, ty),
            Self::Fractions if args.len() == 1 => evaluate(&args[0], row, now)?.into_value(ty),
            Self::Fractions => with_entries(&args[0], &args[1..], &Borrowed(row), now)?.into_value(ty),
        }
    }
}

fn with_entries(expr: &Expr, entries: &[Expr], row: &dyn Row, now: EventTime) -> Outcome<'static> {
    let count = entries.len() / 2;
    let few = [const { OnceCell::new() }; FEW_ENTRIES];
    let many = if count > FEW_ENTRIES { vec![OnceCell::new(); count] } else { Vec::new() };
    let row = Entries { row, entries, results: if many.is_empty() { &few } else { &many }, now };
    // Working a long chain out from its start keeps the recursion shallow.
    (0..many.len()).for_each(|entry| _ = row.result(entry));
    evaluate(expr, &row, now).map(Exact::into_owned)
}

/// A row whose earlier entries are worked out again as fractions, each at most once.
struct Entries<'a> {
    row: &'a dyn Row,
    /// Pairs of a column and its expression.
    entries: &'a [Expr],
    results: &'a [OnceCell<Outcome<'static>>],
    now: EventTime,
}

impl Entries<'_> {
    fn result(&self, entry: usize) -> &Outcome<'static> {
        let compute = || evaluate(&self.entries[2 * entry + 1], self, self.now).map(Exact::into_owned);
        self.results[entry].get_or_init(compute)
    }
}

impl Row for Entries<'_> {
    fn get(&self, column: usize) -> Value<'_> {
        self.row.get(column)
    }

    fn exact(&self, column: usize) -> Outcome<'_> {
        match self.entries.iter().step_by(2).position(|entry| entry.as_column() == Some(column)) {
            Some(entry) => self.result(entry).clone(),
            None => self.row.exact(column),
        }
    }
}

/// Makes a slice, too, fit `&dyn Row`.
struct Borrowed<'a, R: ?Sized>(&'a R);

impl<R: Row + ?Sized> Row for Borrowed<'_, R> {
    fn get(&self, column: usize) -> Value<'_> {
        self.0.get(column)
    }

    fn exact(&self, column: usize) -> Outcome<'_> {
        self.0.exact(column)
    }
}

#[inline]
fn evaluate<'a, R: Row + ?Sized>(expr: &'a Expr, row: &'a R, now: EventTime) -> Outcome<'a> {
    match &expr.node {
        Node::Column(column) if expr.ty == DataType::Float => row.exact(*column),
        Node::Call { op, args, .. } => InFractions(Call { args, row, now }).eval(op, expr.ty),
        _ => expr.eval(row, now).map(Exact::Value),
    }
}

/// One operation on one row, with the meaning that [`Call`] gives it but no rounding and no overflow.
struct InFractions<'a, R: ?Sized>(Call<'a, R>);

impl<'a, R: Row + ?Sized> InFractions<'a, R> {
    fn arg(&self, index: usize) -> Outcome<'a> {
        evaluate(&self.0.args[index], self.0.row, self.0.now)
    }

    fn values(&self) -> impl Iterator<Item = Outcome<'a>> {
        (0..self.0.args.len()).map(|index| self.arg(index))
    }

    fn eval(&self, op: &'a Op, ty: DataType) -> Outcome<'a> {
        match op {
            Op::Exact(ExactOp::Widen) => self.arg(0),
            Op::Exact(ExactOp::Fractions) if self.0.args.len() == 1 => self.arg(0),
            Op::Number(NumberOp::Power | NumberOp::Float(_)) => self.0.eval(op, ty).map(Exact::Value),
            Op::Number(op) => self.arithmetic(*op, ty),
            Op::Case => self.choose(0, |index| Ok(self.truth(index)? == Some(true))),
            Op::Switch => self.switch(),
            Op::Coalesce => {
                self.values().find(|value| !value.as_ref().is_ok_and(Exact::is_null)).unwrap_or(Ok(NULL))
            }
            Op::NullIf => self.null_if(),
            Op::Extreme(wanted) => self.extreme(*wanted),
            _ => self.value(op, ty).map(Exact::Value),
        }
    }

    /// The operations whose result is no fraction.
    fn value(&self, op: &'a Op, ty: DataType) -> Evaluated<'a> {
        let rounds = matches!(ty, DataType::Int | DataType::Decimal(_) | DataType::Timestamp);
        let truths = || (0..self.0.args.len()).map(|index| self.truth(index));
        match op {
            Op::Cast if rounds => self.arg(0)?.into_value(ty),
            Op::TryCast if rounds => Ok(self.arg(0)?.into_value(ty).unwrap_or(Value::Null)),
            Op::Not => Ok(self.truth(0)?.map(|flag| !flag).into()),
            Op::And => decide(false, truths()),
            Op::Or => decide(true, truths()),
            Op::IsNull => Ok(self.arg(0)?.is_null().into()),
            Op::Compare(test) => Ok(self.test(&self.arg(0)?, 1, *test)?.into()),
            Op::Same => Ok(self.arg(0)?.compare(&self.arg(1)?).is_eq().into()),
            Op::Between => self.between(),
            Op::In => self.is_in(),
            _ => self.0.eval(op, ty),
        }
    }

    fn arithmetic(&self, op: NumberOp, ty: DataType) -> Outcome<'a> {
        let left = self.arg(0)?;
        if left.is_null() {
            return Ok(NULL);
        }
        let right = if self.0.args.len() > 1 { self.arg(1)? } else { Exact::Value(Value::Int(0)) };
        if right.is_null() {
            return Ok(NULL);
        }
        let Some((first, second)) = left.fraction().zip(right.fraction()) else {
            return op.apply(&[left.approximate(), right.approximate(), Value::Null], ty).map(Exact::Value);
        };
        match compute(op, &first, &second) {
            Some(result) if result.exceeds_bits(MAX_FRACTION_BITS) => Err(EvalError(format!(
                "an exact result on the way has more than {MAX_FRACTION_BITS} bits; round a part of the expression"
            ))),
            result => Ok(result.map_or(NULL, Exact::Fraction)),
        }
    }

    fn truth(&self, index: usize) -> Result<Option<bool>, EvalError> {
        self.arg(index).map(|value| truth(&value.approximate()))
    }

    /// Compares a value with an argument; unknown if either is null.
    fn test(
        &self,
        left: &Exact<'_>,
        index: usize,
        test: fn(Ordering) -> bool,
    ) -> Result<Option<bool>, EvalError> {
        let right = self.arg(index)?;
        Ok((!left.is_null() && !right.is_null()).then(|| test(left.compare(&right))))
    }

    fn between(&self) -> Evaluated<'a> {
        let value = self.arg(0)?;
        decide(false, [self.test(&value, 1, Ordering::is_ge), self.test(&value, 2, Ordering::is_le)])
    }

    fn is_in(&self) -> Evaluated<'a> {
        let value = self.arg(0)?;
        decide(true, (1..self.0.args.len()).map(|index| self.test(&value, index, Ordering::is_eq)))
    }

    fn switch(&self) -> Outcome<'a> {
        let value = self.arg(0)?;
        self.choose(1, |index| Ok(self.test(&value, index, Ordering::is_eq)? == Some(true)))
    }

    fn choose(&self, first: usize, applies: impl Fn(usize) -> Result<bool, EvalError>) -> Outcome<'a> {
        self.arg(self.0.chosen(first, applies)?)
    }

    fn null_if(&self) -> Outcome<'a> {
        let value = self.arg(0)?;
        Ok(if self.test(&value, 1, Ordering::is_eq)? == Some(true) { NULL } else { value })
    }

    fn extreme(&self, wanted: Ordering) -> Outcome<'a> {
        self.values().try_fold(NULL, |best, value| {
            let value = value?;
            let wins = !value.is_null() && (best.is_null() || value.compare(&best) == wanted);
            Ok(if wins { value } else { best })
        })
    }
}

/// `None` for a divisor of zero. For `round`, `right` is the number of places.
fn compute(op: NumberOp, left: &Fraction, right: &Fraction) -> Option<Fraction> {
    Some(match op {
        NumberOp::Add => left + right,
        NumberOp::Subtract => left - right,
        NumberOp::Multiply => left * right,
        NumberOp::Divide => left.checked_div(right)?,
        NumberOp::Quotient => left.checked_div(right)?.trunc(),
        NumberOp::Remainder => left - &(&left.checked_div(right)?.trunc() * right),
        NumberOp::Negate => -left,
        NumberOp::Abs => left.abs(),
        NumberOp::Sign => i128::from(left.signum()).into(),
        NumberOp::Floor => left.floor(),
        NumberOp::Ceil => left.ceil(),
        NumberOp::Round => left.round(right.to_i64()?.try_into().ok()?),
        NumberOp::Power | NumberOp::Float(_) => unreachable!("these are evaluated as floats"),
    })
}
