//! Finds a scalar function by its name, and types those that have one fixed signature.

use std::ops::RangeInclusive;

use sqlparser::tokenizer::Span;
use tidemark_core::DataType::{self, Bool, Float, Int, String as Str, Timestamp};
use tidemark_core::expr::{NumberOp, Op, TextOp, TimeOp};

use super::syntax::Problem;
use super::typed::{Compiled, Nulls, Typed};
use super::{calls, special, time_functions};
use crate::file::suggest;

/// Other systems' names for our functions.
const ALIASES: [(&str, &str); 24] = [
    ("ucase", "upper"),
    ("lcase", "lower"),
    ("char_length", "length"),
    ("character_length", "length"),
    ("len", "length"),
    ("btrim", "trim"),
    ("strpos", "instr"),
    ("startswith", "starts_with"),
    ("endswith", "ends_with"),
    ("rlike", "regexp_like"),
    ("ifnull", "coalesce"),
    ("nvl", "coalesce"),
    ("ceiling", "ceil"),
    ("pow", "power"),
    ("signum", "sign"),
    ("now", "current_timestamp"),
    ("datepart", "date_part"),
    ("dayofmonth", "day"),
    ("weekofyear", "week"),
    ("unix_timestamp", "unix_seconds"),
    ("json_value", "get_json_object"),
    ("json_extract_string", "get_json_object"),
    ("size", "json_array_length"),
    ("array_size", "json_array_length"),
];

/// The name, the operation, the types of the arguments, how many of them are needed, and the result's type.
type Signature = (&'static str, Op, &'static [DataType], usize, DataType);

const fn float(name: &'static str, function: fn(f64) -> f64) -> Signature {
    (name, Op::Number(NumberOp::Float(function)), &[Float], 1, Float)
}

const SECOND: tidemark_core::Span = tidemark_core::Span::seconds(1);
const MILLI: tidemark_core::Span = tidemark_core::Span::millis(1);
const MICRO: tidemark_core::Span = tidemark_core::Span(1);

static FIXED: &[Signature] = &[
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
    float("ln", |number| positive(number).ln()),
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
    ("current_timestamp", Op::Now, &[], 0, Timestamp),
    ("timestamp_seconds", Op::Time(TimeOp::FromEpoch(SECOND)), &[Int], 1, Timestamp),
    ("timestamp_millis", Op::Time(TimeOp::FromEpoch(MILLI)), &[Int], 1, Timestamp),
    ("timestamp_micros", Op::Time(TimeOp::FromEpoch(MICRO)), &[Int], 1, Timestamp),
    ("unix_seconds", Op::Time(TimeOp::ToEpoch(SECOND)), &[Timestamp], 1, Int),
    ("unix_millis", Op::Time(TimeOp::ToEpoch(MILLI)), &[Timestamp], 1, Int),
    ("unix_micros", Op::Time(TimeOp::ToEpoch(MICRO)), &[Timestamp], 1, Int),
];

/// These are undefined for some numbers, and null there.
const PARTIAL: [&str; 7] = ["power", "sqrt", "ln", "log2", "log10", "asin", "acos"];

fn positive(number: f64) -> f64 {
    if number > 0.0 { number } else { f64::NAN }
}

/// A function that works out its own types: its name, how many arguments it takes, and what builds it.
pub type Builder = (&'static str, RangeInclusive<usize>, fn(&'static str, Vec<Typed>) -> Compiled<Typed>);

fn builders() -> impl Iterator<Item = &'static Builder> {
    special::FUNCTIONS.iter().chain(time_functions::FUNCTIONS)
}

pub fn names() -> impl Iterator<Item = &'static str> {
    FIXED.iter().map(|signature| signature.0).chain(builders().map(|builder| builder.0)).chain(calls::names())
}

pub fn call(name: &str, at: Span, args: Vec<Typed>) -> Compiled<Typed> {
    let name = ALIASES.iter().find(|(alias, _)| *alias == name).map_or(name, |(_, name)| name);
    if let Some((name, count, build)) = builders().find(|builder| builder.0 == name) {
        check_count(name, at, args.len(), count)?;
        return build(name, args);
    }
    let Some((name, op, types, needed, ty)) = FIXED.iter().find(|signature| signature.0 == name) else {
        let help = Some(suggest(name, names())).filter(|help| help.ends_with('?'));
        let help = help.unwrap_or_else(|| "docs/expressions.md lists the functions".into());
        return Err(Problem::new(at, format!("unknown function `{name}`")).help(help));
    };
    check_count(name, at, args.len(), &(*needed..=types.len()))?;
    let args = args.into_iter().zip(*types).map(|(arg, ty)| arg.into_type(*ty)).collect::<Compiled<_>>()?;
    Typed::call(name, op.clone(), args, *ty, if PARTIAL.contains(name) { Nulls::Maybe } else { Nulls::IfAny })
}

pub fn check_count(name: &str, at: Span, given: usize, allowed: &RangeInclusive<usize>) -> Compiled<()> {
    let wanted = match (*allowed.start(), *allowed.end()) {
        _ if allowed.contains(&given) => return Ok(()),
        (1, 1) => "1 argument".into(),
        (least, usize::MAX) => format!("{least} or more arguments"),
        (least, most) if least == most => format!("{least} arguments"),
        (least, most) => format!("{least} to {most} arguments"),
    };
    Err(Problem::new(at, format!("`{name}` takes {wanted}, not {given}")))
}

#[cfg(test)]
mod tests {
    #[test]
    fn the_manual_has_every_function() {
        let manual = include_str!("../../../../docs/expressions.md");
        let missing: Vec<_> = super::names().filter(|name| !manual.contains(&format!("`{name}("))).collect();
        assert_eq!(missing, [""; 0]);
    }
}
