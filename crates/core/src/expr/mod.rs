//! Typed expressions, compiled once and evaluated a row at a time.
//!
//! Whoever builds an expression settles its types, so each operation here trusts its arguments.

mod cast;
mod exact;
mod json;
mod number;
mod text;
mod time;

use std::cmp::Ordering;
use std::fmt;

pub use self::cast::cast;
pub use self::exact::{Exact, ExactOp, MAX_FRACTION_BITS};
pub use self::json::{JsonOp, JsonStep};
pub use self::number::NumberOp;
pub use self::text::{MAX_TEXT_BYTES, TextOp};
pub use self::time::{TimeOp, TimePart, TimeUnit, parse_iso_time};
use crate::{DataType, EventTime, Row, Value};

/// Why an expression failed on one row. The text names the value.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct EvalError(pub String);

type Evaluated<'a> = Result<Value<'a>, EvalError>;

/// The arguments of an operation that gives null for any null. Those that were not given are null.
type Arguments<'a> = [Value<'a>; 3];

/// Always gives a value of exactly `ty`, or null if it is `nullable`.
#[derive(Clone, Debug)]
pub struct Expr {
    pub ty: DataType,
    pub nullable: bool,
    pub node: Node,
}

#[derive(Clone, Debug)]
pub enum Node {
    Column(usize),
    Literal(Value<'static>),
    /// `name` and `args` identify it: what `op` holds, such as a compiled pattern, comes from them.
    Call {
        name: &'static str,
        op: Op,
        args: Vec<Expr>,
    },
}

#[derive(Clone, Debug)]
pub enum Op {
    Now,
    Not,
    And,
    Or,
    IsNull,
    Compare(fn(Ordering) -> bool),
    /// Equality in which null equals null.
    Same,
    /// A value, then the least and the greatest that it may be.
    Between,
    /// A value, then what it may equal.
    In,
    /// Pairs of condition and result, then the result for none.
    Case,
    /// A value, pairs of what it may equal and result, then the result for none.
    Switch,
    Coalesce,
    NullIf,
    /// The argument that compares so with all the others. Nulls are skipped.
    Extreme(Ordering),
    /// A separator, then texts. Null texts are skipped.
    Join,
    Concat,
    Cast,
    /// A cast that gives null in place of an error.
    TryCast,
    Number(NumberOp),
    Text(TextOp),
    Time(TimeOp),
    Json(JsonOp),
    Exact(ExactOp),
}

impl Expr {
    /// The column, if the expression is nothing more.
    pub fn as_column(&self) -> Option<usize> {
        match self.node {
            Node::Column(column) => Some(column),
            _ => None,
        }
    }

    /// Visits each use of a column, which the visitor may renumber.
    pub fn visit_columns(&mut self, visit: &mut dyn FnMut(&mut usize)) {
        match &mut self.node {
            Node::Column(column) => visit(column),
            Node::Literal(_) => {}
            Node::Call { args, .. } => args.iter_mut().for_each(|arg| arg.visit_columns(visit)),
        }
    }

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
            Op::And => decide(false, self.values(0).map(|value| Ok(truth(&value?)))),
            Op::Or => decide(true, self.values(0).map(|value| Ok(truth(&value?)))),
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
        decide(false, [self.test(&value, 1, Ordering::is_ge), self.test(&value, 2, Ordering::is_le)])
    }

    fn is_in(&self) -> Evaluated<'a> {
        let value = self.arg(0)?;
        decide(true, (1..self.args.len()).map(|index| self.test(&value, index, Ordering::is_eq)))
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
fn decide<'a>(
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

fn text_of<'a>(value: &'a Value<'_>) -> &'a str {
    value.as_str().unwrap_or_default()
}

fn int_of(value: &Value<'_>) -> Option<i64> {
    match value {
        Value::Int(number) => Some(*number),
        _ => None,
    }
}

/// A value as a message quotes it, cut short: the dead letter has the whole record.
struct Shown<'a>(&'a Value<'a>);

impl fmt::Display for Shown<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.0.as_str() {
            Some(text) => write!(f, "'{}'", crate::text::quote(text)),
            None => self.0.fmt(f),
        }
    }
}
