//! Evaluates an expression on one row.
//!
//! There are two evaluators, which call each other. [`Call`] computes in the types of the expression, where a
//! quotient is a float. [`InFractions`] computes on ints and decimals as exact fractions, so that a cast or a `round`
//! rounds only once. It runs only below an [`ExactOp::Fractions`], which the pipeline's check puts around each
//! operation that must not see a quotient's float.

use std::cell::OnceCell;
use std::cmp::Ordering;

use super::arguments::Arguments;
use super::cast::cast;
use super::error::{EvalError, Evaluated};
use super::exact::{Exact, MAX_FRACTION_BITS, fraction_arithmetic};
use super::number::NumberOp;
use super::text;
use super::tree::{ExactOp, Expr, Node, Op};
use crate::{DataType, EventTime, Row, Value};

impl Expr {
    #[inline]
    pub fn eval<'a, R: Row + ?Sized>(&'a self, row: &'a R, now: EventTime) -> Result<Value<'a>, EvalError> {
        match &self.node {
            Node::Column(column) => Ok(row.get(*column)),
            Node::Literal(value) => Ok(value.borrowed()),
            Node::Call { op, args, .. } => Call { args, row, now }.eval(op, self.ty),
        }
    }

    /// Whether a condition is true; null is not.
    #[inline]
    pub fn holds<R: Row + ?Sized>(&self, row: &R, now: EventTime) -> Result<bool, EvalError> {
        // The commonest condition compares a column with a text.
        if let Node::Call { op: Op::Compare(test), args, .. } = &self.node
            && let [Self { node: Node::Column(column), .. }, Self { node: Node::Literal(literal), .. }] =
                &args[..]
            && let (Value::Str(right), Some(left)) = (literal, row.string_at(*column))
        {
            return Ok(test(left.bytes().cmp(right.bytes())));
        }
        Ok(matches!(self.eval(row, now)?, Value::Bool(true)))
    }
}

/// One operation on one row. It evaluates an argument only when the result depends on it.
struct Call<'a, R: ?Sized> {
    args: &'a [Expr],
    row: &'a R,
    now: EventTime,
}

impl<'a, R: Row + ?Sized> Call<'a, R> {
    #[inline]
    fn arg(&self, index: usize) -> Evaluated<'a> {
        self.args[index].eval(self.row, self.now)
    }

    fn values(&self, first: usize) -> impl Iterator<Item = Evaluated<'a>> {
        (first..self.args.len()).map(|index| self.arg(index))
    }

    fn eval(&self, op: &'a Op, ty: DataType) -> Evaluated<'a> {
        match op {
            Op::Now => Ok(self.now.into()),
            Op::Not => self.arg(0).map(|value| truth(&value).map(|flag| !flag).into()),
            Op::And => and_or(false, self.values(0).map(|value| Ok(truth(&value?)))),
            Op::Or => and_or(true, self.values(0).map(|value| Ok(truth(&value?)))),
            Op::IsNull => self.arg(0).map(|value| value.is_null().into()),
            Op::Compare(test) => self.arg(0).and_then(|left| Ok(self.test(&left, 1, *test)?.into())),
            Op::Same => self.arg(0).and_then(|left| Ok(left.compare(&self.arg(1)?).is_eq().into())),
            Op::Between => self.between(),
            Op::In => self.is_in(),
            Op::Case => self.choose(0, |index| self.args[index].holds(self.row, self.now)),
            Op::Switch => self.switch(),
            Op::Coalesce => {
                self.values(0).find(|value| !matches!(value, Ok(Value::Null))).unwrap_or(Ok(Value::Null))
            }
            Op::NullIf => self.null_if(),
            Op::Extreme(wanted) => self.extreme(*wanted),
            Op::Join => self.arg(0).and_then(|separator| text::join(&separator, self.values(1))),
            Op::Concat => text::concat(self.values(0)),
            Op::Cast => self.arg(0).and_then(|value| cast(value, ty)),
            Op::TryCast => self.arg(0).map(|value| cast(value, ty).unwrap_or(Value::Null)),
            Op::Number(op) => self.strict(|args| op.apply(&args, ty)),
            Op::Text(op) => self.strict(|args| op.apply(args)),
            Op::Time(op) => self.strict(|args| op.apply(&args)),
            Op::Json(op) => self.strict(|args| op.apply(&args[0])),
            Op::Exact(op) => op.eval(self, ty),
        }
    }

    /// Evaluates the arguments and applies the function, unless one of them is null: then the result is null.
    fn strict(&self, apply: impl FnOnce(Arguments<'a>) -> Evaluated<'a>) -> Evaluated<'a> {
        let mut values = [Value::Null, Value::Null, Value::Null];
        for (slot, value) in values.iter_mut().zip(self.values(0)) {
            *slot = value?;
            if slot.is_null() {
                return Ok(Value::Null);
            }
        }
        apply(values)
    }

    /// Compares a value with an argument; unknown if either is null.
    #[inline]
    fn test(
        &self,
        left: &Value<'_>,
        index: usize,
        test: fn(Ordering) -> bool,
    ) -> Result<Option<bool>, EvalError> {
        let right = self.arg(index)?;
        Ok((!left.is_null() && !right.is_null()).then(|| test(left.compare(&right))))
    }

    fn between(&self) -> Evaluated<'a> {
        let value = self.arg(0)?;
        and_or(false, [self.test(&value, 1, Ordering::is_ge), self.test(&value, 2, Ordering::is_le)])
    }

    fn is_in(&self) -> Evaluated<'a> {
        let value = self.arg(0)?;
        and_or(true, (1..self.args.len()).map(|index| self.test(&value, index, Ordering::is_eq)))
    }

    fn switch(&self) -> Evaluated<'a> {
        let value = self.arg(0)?;
        self.choose(1, |index| Ok(self.test(&value, index, Ordering::is_eq)? == Some(true)))
    }

    fn choose(&self, first: usize, applies: impl Fn(usize) -> Result<bool, EvalError>) -> Evaluated<'a> {
        self.arg(self.chosen(first, applies)?)
    }

    /// Which argument is the result of a `CASE` whose pairs start at `first`.
    #[inline]
    fn chosen(
        &self,
        first: usize,
        applies: impl Fn(usize) -> Result<bool, EvalError>,
    ) -> Result<usize, EvalError> {
        let otherwise = self.args.len() - 1;
        for index in (first..otherwise).step_by(2) {
            if applies(index)? {
                return Ok(index + 1);
            }
        }
        Ok(otherwise)
    }

    fn null_if(&self) -> Evaluated<'a> {
        let value = self.arg(0)?;
        Ok(if self.test(&value, 1, Ordering::is_eq)? == Some(true) { Value::Null } else { value })
    }

    fn extreme(&self, wanted: Ordering) -> Evaluated<'a> {
        self.values(0).try_fold(Value::Null, |best, value| {
            let value = value?;
            let wins = !value.is_null() && (best.is_null() || value.compare(&best) == wanted);
            Ok(if wins { value } else { best })
        })
    }
}

fn truth(value: &Value<'_>) -> Option<bool> {
    match value {
        Value::Bool(flag) => Some(*flag),
        _ => None,
    }
}

/// Three-valued OR when `decisive` is true, and AND when it is false.
fn and_or<'a>(
    decisive: bool,
    terms: impl IntoIterator<Item = Result<Option<bool>, EvalError>>,
) -> Evaluated<'a> {
    let mut result = Some(!decisive);
    for term in terms {
        match term? {
            Some(flag) if flag == decisive => return Ok(decisive.into()),
            Some(_) => {}
            None => result = None,
        }
    }
    Ok(result.into())
}

/// Up to this many earlier entries are remembered without allocating.
const FEW_ENTRIES: usize = 8;

type Outcome<'a> = Result<Exact<'a>, EvalError>;

const NULL: Exact<'static> = Exact::Value(Value::Null);

impl ExactOp {
    /// Not inlined, so that it takes no room in the frames of all other operations.
    #[inline(never)]
    fn eval<'a, R: Row + ?Sized>(self, call: &Call<'a, R>, ty: DataType) -> Evaluated<'a> {
        let Call { args, row, now } = *call;
        match self {
            Self::Root => match call.arg(1)? {
                // The check took the result for never null by the float of a constant. A divisor can be exactly zero
                // although its float is not.
                Value::Null if !args[0].nullable => {
                    Err(EvalError("the exact result is null, and its column may not be".into()))
                }
                value => Ok(value),
            },
            Self::Widen => cast(call.arg(0)?, ty),
            Self::Fractions if args.len() == 1 => evaluate(&args[0], row, now)?.into_value(ty),
            Self::Fractions => with_entries(&args[0], &args[1..], &SizedRow(row), now)?.into_value(ty),
        }
    }
}

/// Evaluates `expr` in fractions. `entries` are the earlier entries of `select` or `derive` that it uses: pairs of a
/// column and its expression.
fn with_entries(expr: &Expr, entries: &[Expr], row: &dyn Row, now: EventTime) -> Outcome<'static> {
    let count = entries.len() / 2;
    let few = [const { OnceCell::new() }; FEW_ENTRIES];
    let many = if count > FEW_ENTRIES { vec![OnceCell::new(); count] } else { Vec::new() };
    let row = RowWithEntries { row, entries, results: if many.is_empty() { &few } else { &many }, now };
    // Working a long chain out from its start keeps the recursion shallow.
    (0..many.len()).for_each(|entry| _ = row.result(entry));
    evaluate(expr, &row, now).map(Exact::into_owned)
}

/// A row whose earlier entries are worked out again as fractions, each at most once.
struct RowWithEntries<'a> {
    row: &'a dyn Row,
    /// Pairs of a column and its expression.
    entries: &'a [Expr],
    results: &'a [OnceCell<Outcome<'static>>],
    now: EventTime,
}

impl RowWithEntries<'_> {
    fn result(&self, entry: usize) -> &Outcome<'static> {
        let compute = || evaluate(&self.entries[2 * entry + 1], self, self.now).map(Exact::into_owned);
        self.results[entry].get_or_init(compute)
    }
}

impl Row for RowWithEntries<'_> {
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

/// Wraps a row so that it can be a `&dyn Row`, which an unsized row such as a slice cannot be by itself.
struct SizedRow<'a, R: ?Sized>(&'a R);

impl<R: Row + ?Sized> Row for SizedRow<'_, R> {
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
            Op::And => and_or(false, truths()),
            Op::Or => and_or(true, truths()),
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
        match fraction_arithmetic(op, &first, &second) {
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
        and_or(false, [self.test(&value, 1, Ordering::is_ge), self.test(&value, 2, Ordering::is_le)])
    }

    fn is_in(&self) -> Evaluated<'a> {
        let value = self.arg(0)?;
        and_or(true, (1..self.0.args.len()).map(|index| self.test(&value, index, Ordering::is_eq)))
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
