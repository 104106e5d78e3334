//! Arithmetic. Ints and decimals are exact or fail; what mathematics leaves undefined is null.

use super::arguments::{Arguments, int_of};
use super::error::{EvalError, Evaluated};
use crate::{DataType, Decimal, Value};

#[derive(Clone, Copy, Debug)]
pub enum NumberOp {
    Add,
    Subtract,
    Multiply,
    Divide,
    /// Division that drops the fraction.
    Quotient,
    Remainder,
    Negate,
    Abs,
    Sign,
    Floor,
    Ceil,
    /// To the number of places in the second argument, or to none.
    Round,
    Power,
    /// Gives NaN where it is undefined.
    Float(fn(f64) -> f64),
}

impl NumberOp {
    pub(super) fn apply(self, [left, right, _]: &Arguments<'_>, ty: DataType) -> Evaluated<'static> {
        let divides = matches!(self, Self::Divide | Self::Quotient | Self::Remainder);
        if divides && right.as_f64() == Some(0.0) {
            return Ok(Value::Null);
        }
        let other = if right.is_null() { &Value::Int(0) } else { right };
        let result = match (left.as_decimal(), other.as_decimal()) {
            (Some(left), Some(right)) if ty != DataType::Float => {
                self.exact(left, right).and_then(|number| exact_as(number, ty))
            }
            (Some(left), Some(right)) if matches!(self, Self::Divide) => Some(ratio(left, right).into()),
            _ => float_as(self.float(left.as_f64().unwrap_or(f64::NAN), other), ty),
        };
        result.ok_or_else(|| EvalError(format!("{} is too large for {ty}", self.describe(left, right))))
    }

    fn exact(self, left: Decimal, right: Decimal) -> Option<Decimal> {
        let scale = left.scale.max(right.scale);
        let aligned = |combine: fn(i128, i128) -> Option<i128>| {
            combine(left.rescale(scale)?.units, right.rescale(scale)?.units)
        };
        let one = 10_i128.pow(left.scale.into());
        match self {
            Self::Add => Decimal::checked(aligned(i128::checked_add)?, scale),
            Self::Subtract => Decimal::checked(aligned(i128::checked_sub)?, scale),
            Self::Multiply => {
                Decimal::checked(left.units.checked_mul(right.units)?, left.scale + right.scale)
            }
            Self::Quotient => Decimal::checked(aligned(i128::checked_div)?, 0),
            Self::Remainder => Decimal::checked(aligned(i128::checked_rem)?, scale),
            Self::Negate => Some(Decimal::new(-left.units, left.scale)),
            Self::Abs => Some(Decimal::new(left.units.abs(), left.scale)),
            Self::Sign => Some(Decimal::new(left.units.signum(), 0)),
            Self::Floor => Some(Decimal::new(left.units.div_euclid(one), 0)),
            Self::Ceil => Some(Decimal::new(-(-left.units).div_euclid(one), 0)),
            Self::Round => round_exact(left, i32::try_from(right.units).ok()?),
            Self::Divide | Self::Power | Self::Float(_) => None,
        }
    }

    fn float(self, left: f64, other: &Value<'_>) -> f64 {
        let right = other.as_f64().unwrap_or(f64::NAN);
        match self {
            Self::Add => left + right,
            Self::Subtract => left - right,
            Self::Multiply => left * right,
            Self::Divide | Self::Quotient => left / right,
            Self::Remainder => left % right,
            Self::Negate => -left,
            Self::Abs => left.abs(),
            Self::Sign => f64::from(i8::from(left > 0.0) - i8::from(left < 0.0)),
            Self::Floor => left.floor(),
            Self::Ceil => left.ceil(),
            Self::Round => round_float(left, int_of(other).unwrap_or(0) as i32),
            Self::Power if left == 0.0 && right < 0.0 => f64::NAN,
            Self::Power => left.powf(right),
            Self::Float(function) => function(left),
        }
    }

    fn describe(self, left: &Value<'_>, right: &Value<'_>) -> String {
        let sign = match self {
            Self::Add => "+",
            Self::Subtract => "-",
            Self::Multiply => "*",
            Self::Divide | Self::Quotient => "/",
            Self::Remainder => "%",
            Self::Power => "to the power of",
            _ => return format!("the result for {left}"),
        };
        format!("{left} {sign} {right}")
    }
}

/// Dividing whole units rounds once, so that 0.3 / 3 is 0.1.
fn ratio(left: Decimal, right: Decimal) -> f64 {
    let scale = left.scale.max(right.scale);
    match (left.rescale(scale), right.rescale(scale)) {
        (Some(left), Some(right)) => left.units as f64 / right.units as f64 + 0.0,
        _ => left.to_f64() / right.to_f64(),
    }
}

/// An int drops the fraction and a decimal rounds it. `None` if the number does not fit.
pub(super) fn exact_as(number: Decimal, ty: DataType) -> Option<Value<'static>> {
    match ty {
        DataType::Decimal(scale) if scale == number.scale => Some(number.into()),
        DataType::Decimal(scale) => number.rescale(scale).map(Value::from),
        DataType::Float => Some(number.to_f64().into()),
        _ if number.scale == 0 => i64::try_from(number.units).ok().map(Value::from),
        _ => i64::try_from(number.units / 10_i128.pow(number.scale.into())).ok().map(Value::from),
    }
}

/// As [`exact_as`], with null for NaN.
pub(super) fn float_as(number: f64, ty: DataType) -> Option<Value<'static>> {
    const INT_RANGE: std::ops::Range<f64> = i64::MIN as f64..i64::MAX as f64;
    match ty {
        _ if number.is_nan() => Some(Value::Null),
        _ if number.is_infinite() => None,
        // Adding zero turns -0.0, which would be a group of its own, into 0.0.
        DataType::Float => Some((number + 0.0).into()),
        DataType::Decimal(scale) => {
            parse_decimal(ryu::Buffer::new().format_finite(number), scale).map(Value::from)
        }
        _ => INT_RANGE.contains(&number).then_some(Value::Int(number as i64)),
    }
}

/// Drops the last `digits` digits, rounding half away from zero.
fn drop_digits(units: i128, digits: u32) -> i128 {
    let Some(factor) = 10_i128.checked_pow(digits) else { return 0 };
    let away = digits > 0 && (units % factor).abs() >= factor / 2;
    units / factor + if away { units.signum() } else { 0 }
}

fn round_exact(number: Decimal, places: i32) -> Option<Decimal> {
    let digits = u32::try_from(i32::from(number.scale) - places).unwrap_or(0);
    match drop_digits(number.units, digits) {
        0 => Some(Decimal::new(0, number.scale)),
        kept => Decimal::checked(kept.checked_mul(10_i128.pow(digits))?, number.scale),
    }
}

/// Rounds the shortest decimal spelling, so that 1.005 goes up although its float lies just below.
fn round_float(number: f64, places: i32) -> f64 {
    let Some((units, exponent)) = parse_digits(ryu::Buffer::new().format(number)) else { return number };
    let Ok(digits @ 1..) = u32::try_from(-exponent - places) else { return number };
    let kept = drop_digits(units, digits);
    match u8::try_from(places) {
        Ok(scale) if scale <= Decimal::MAX_SCALE => Decimal::new(kept, scale).to_f64(),
        _ => format!("{kept}e{}", -places).parse().unwrap_or(number),
    }
}

/// Reads `-12.5e3` as its digits and their power of ten. Digits past the 38th count as zeros.
fn parse_digits(text: &str) -> Option<(i128, i32)> {
    let (number, exponent) = text.split_once(['e', 'E']).unwrap_or((text, "0"));
    let unsigned = number.strip_prefix(['-', '+']).unwrap_or(number);
    let (whole, fraction) = unsigned.split_once('.').unwrap_or((unsigned, ""));
    if whole.is_empty() && fraction.is_empty() {
        return None;
    }
    let mut exponent = i32::from(exponent.parse::<i16>().ok()?) - i32::try_from(fraction.len()).ok()?;
    let mut units = 0;
    for digit in whole.chars().chain(fraction.chars()) {
        let digit = i128::from(digit.to_digit(10)?);
        if units <= Decimal::MAX_UNITS / 10 {
            units = units * 10 + digit;
        } else {
            exponent += 1;
        }
    }
    Some((if number.starts_with('-') { -units } else { units }, exponent))
}

pub(super) fn parse_decimal(text: &str, scale: u8) -> Option<Decimal> {
    let (units, exponent) = parse_digits(text)?;
    let shift = exponent + i32::from(scale);
    let units = match u32::try_from(shift) {
        Ok(zeros) if units != 0 => units.checked_mul(10_i128.checked_pow(zeros)?)?,
        _ => drop_digits(units, shift.unsigned_abs()),
    };
    Decimal::checked(units, scale)
}
