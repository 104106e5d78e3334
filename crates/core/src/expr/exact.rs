//! Values that are kept as exact fractions until they are rounded, and the arithmetic on them.

use std::cmp::Ordering;

use super::cast::cast;
use super::error::{EvalError, Evaluated};
use super::number::{NumberOp, float_as};
use crate::{DataType, Fraction, Value};

/// About 2,400 digits. Without a limit, each entry that squares the one before would double the work.
pub const MAX_FRACTION_BITS: u64 = 8192;
/// An intermediate result that has not been rounded yet.
#[derive(Clone, Debug)]
pub enum Exact<'a> {
    Value(Value<'a>),
    Fraction(Fraction),
}

impl<'a> Exact<'a> {
    pub(super) fn is_null(&self) -> bool {
        matches!(self, Self::Value(Value::Null))
    }

    /// `None` for a float, and for what is no number.
    #[inline]
    pub(super) fn fraction(&self) -> Option<Fraction> {
        match self {
            Self::Value(value) => value.as_decimal().map(Fraction::from),
            Self::Fraction(fraction) => Some(fraction.clone()),
        }
    }

    /// The value with a fraction as its nearest float, for an operation whose other operand is a float.
    pub(super) fn approximate(&self) -> Value<'_> {
        match self {
            Self::Value(value) => value.borrowed(),
            Self::Fraction(fraction) => fraction.to_f64().into(),
        }
    }

    pub(super) fn compare(&self, other: &Exact<'_>) -> Ordering {
        match self.fraction().zip(other.fraction()) {
            Some((left, right)) => left.cmp(&right),
            None => self.approximate().compare(&other.approximate()),
        }
    }

    /// Converts it to `ty`. This is the only place where a fraction is rounded to its type.
    pub(super) fn into_value(self, ty: DataType) -> Evaluated<'a> {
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

    pub(super) fn into_owned(self) -> Exact<'static> {
        match self {
            Self::Value(value) => Exact::Value(value.into_owned()),
            Self::Fraction(fraction) => Exact::Fraction(fraction),
        }
    }
}

/// `None` for a divisor of zero. For `round`, `right` is the number of places.
pub(super) fn fraction_arithmetic(op: NumberOp, left: &Fraction, right: &Fraction) -> Option<Fraction> {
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
