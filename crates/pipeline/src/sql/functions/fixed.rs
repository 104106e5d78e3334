//! The scalar functions whose arguments and result always have the same types.

use sqlparser::tokenizer::Span;
use tidemark_core::DataType::{self, Bool, Float, Int, String as Str, Timestamp};
use tidemark_core::expr::{NumberOp, Op, TextOp, TimeOp};

use super::signature::check_count;
use crate::sql::problem::Compiled;
use crate::sql::typed::{Nulls, Typed};

/// The name, the operation, the types of the arguments, how many of them are needed, and the result's type.
pub type Signature = (&'static str, Op, &'static [DataType], usize, DataType);

const fn float(name: &'static str, function: fn(f64) -> f64) -> Signature {
    (name, Op::Number(NumberOp::Float(function)), &[Float], 1, Float)
}

const SECOND: tidemark_core::Span = tidemark_core::Span::seconds(1);
const MILLI: tidemark_core::Span = tidemark_core::Span::millis(1);
const MICRO: tidemark_core::Span = tidemark_core::Span(1);

// `log` and `current_date` are built from these two.
pub const LN: Signature = float("ln", |number| positive(number).ln());
pub const CURRENT_TIMESTAMP: Signature = ("current_timestamp", Op::Now, &[], 0, Timestamp);

pub static FUNCTIONS: &[Signature] = &[
    ("upper", Op::Text(TextOp::Upper), &[Str], 1, Str),
    ("lower", Op::Text(TextOp::Lower), &[Str], 1, Str),
    ("reverse", Op::Text(TextOp::Reverse), &[Str], 1, Str),
    ("length", Op::Text(TextOp::Length), &[Str], 1, Int),
    ("trim", Op::Text(TextOp::Trim { start: true, end: true }), &[Str, Str], 1, Str),
    ("ltrim", Op::Text(TextOp::Trim { start: true, end: false }), &[Str, Str], 1, Str),
    ("rtrim", Op::Text(TextOp::Trim { start: false, end: true }), &[Str, Str], 1, Str),
    ("substring", Op::Text(TextOp::Substring), &[Str, Int, Int], 2, Str),
    ("left", Op::Text(TextOp::Left), &[Str, Int], 2, Str),
    ("right", Op::Text(TextOp::Right), &[Str, Int], 2, Str),
    ("lpad", Op::Text(TextOp::Pad { start: true }), &[Str, Int, Str], 2, Str),
    ("rpad", Op::Text(TextOp::Pad { start: false }), &[Str, Int, Str], 2, Str),
    ("replace", Op::Text(TextOp::Replace), &[Str, Str, Str], 2, Str),
    ("instr", Op::Text(TextOp::Find), &[Str, Str], 2, Int),
    ("contains", Op::Text(TextOp::Contains), &[Str, Str], 2, Bool),
    ("starts_with", Op::Text(TextOp::StartsWith), &[Str, Str], 2, Bool),
    ("ends_with", Op::Text(TextOp::EndsWith), &[Str, Str], 2, Bool),
    ("split_part", Op::Text(TextOp::SplitPart), &[Str, Str, Int], 3, Str),
    ("power", Op::Number(NumberOp::Power), &[Float, Float], 2, Float),
    float("sqrt", f64::sqrt),
    float("cbrt", f64::cbrt),
    float("exp", f64::exp),
    LN,
    float("log2", |number| positive(number).log2()),
    float("log10", |number| positive(number).log10()),
    float("sin", f64::sin),
    float("cos", f64::cos),
    float("tan", f64::tan),
    float("asin", f64::asin),
    float("acos", f64::acos),
    float("atan", f64::atan),
    float("degrees", f64::to_degrees),
    float("radians", f64::to_radians),
    CURRENT_TIMESTAMP,
    ("timestamp_seconds", Op::Time(TimeOp::FromEpoch(SECOND)), &[Int], 1, Timestamp),
    ("timestamp_millis", Op::Time(TimeOp::FromEpoch(MILLI)), &[Int], 1, Timestamp),
    ("timestamp_micros", Op::Time(TimeOp::FromEpoch(MICRO)), &[Int], 1, Timestamp),
    ("unix_seconds", Op::Time(TimeOp::ToEpoch(SECOND)), &[Timestamp], 1, Int),
    ("unix_millis", Op::Time(TimeOp::ToEpoch(MILLI)), &[Timestamp], 1, Int),
    ("unix_micros", Op::Time(TimeOp::ToEpoch(MICRO)), &[Timestamp], 1, Int),
];

/// These are undefined for some numbers, and null there.
const NULL_WHERE_UNDEFINED: [&str; 7] = ["power", "sqrt", "ln", "log2", "log10", "asin", "acos"];

fn positive(number: f64) -> f64 {
    if number > 0.0 { number } else { f64::NAN }
}

pub fn call((name, op, types, needed, ty): &Signature, at: Span, args: Vec<Typed>) -> Compiled<Typed> {
    check_count(name, at, args.len(), &(*needed..=types.len()))?;
    let args = args.into_iter().zip(*types).map(|(arg, ty)| arg.into_type(*ty)).collect::<Compiled<_>>()?;
    let nulls = if NULL_WHERE_UNDEFINED.contains(name) { Nulls::Maybe } else { Nulls::IfAny };
    Typed::call(name, op.clone(), args, *ty, nulls)
}
