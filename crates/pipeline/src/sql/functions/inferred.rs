//! Functions whose types follow from their arguments, or that compile a constant argument.

use std::cmp::Ordering;

use sqlparser::tokenizer::Span;
use tidemark_core::DataType::{self, Bool, Int, Json, String as Str};
use tidemark_core::expr::{JsonOp, JsonStep, NumberOp, Op, TextOp};

use super::fixed;
use super::signature::Builder;
use crate::sql::operators::{arithmetic, case, regex};
use crate::sql::problem::Compiled;
use crate::sql::typed::{Nulls, Typed, comparable, unify};

const MANY: usize = usize::MAX;

pub static FUNCTIONS: &[Builder] = &[
    ("coalesce", 1..=MANY, |name, args| one_of(name, Op::Coalesce, args)),
    ("least", 1..=MANY, |name, args| one_of(name, Op::Extreme(Ordering::Less), args)),
    ("greatest", 1..=MANY, |name, args| one_of(name, Op::Extreme(Ordering::Greater), args)),
    ("nullif", 2..=2, null_if),
    ("if", 3..=3, |_, mut args| case(None, vec![args.remove(0)], args)),
    ("abs", 1..=1, |name, args| of_number(name, NumberOp::Abs, args, None)),
    ("sign", 1..=1, |name, args| of_number(name, NumberOp::Sign, args, Some(Int))),
    ("floor", 1..=1, |name, args| of_number(name, NumberOp::Floor, args, Some(Int))),
    ("ceil", 1..=1, |name, args| of_number(name, NumberOp::Ceil, args, Some(Int))),
    ("round", 1..=2, round),
    ("mod", 2..=2, |_, mut args| arithmetic("%", args.remove(0), args.remove(0))),
    ("div", 2..=2, |name, mut args| arithmetic(name, args.remove(0), args.remove(0))),
    ("log", 1..=2, log),
    ("pi", 0..=0, |_, _| Ok(Typed::literal(std::f64::consts::PI, Span::empty()))),
    ("concat", 1..=MANY, |name, args| Typed::call(name, Op::Concat, as_texts(args)?, Str, Nulls::IfAny)),
    ("concat_ws", 2..=MANY, concat_with),
    ("split", 2..=2, split),
    ("regexp_like", 2..=2, |name, args| with_pattern(name, TextOp::Matches, args, Bool)),
    ("regexp_split", 2..=2, |name, args| with_pattern(name, TextOp::SplitAtMatches, args, Json)),
    ("regexp_replace", 3..=3, |name, args| with_pattern(name, TextOp::ReplaceMatches, args, Str)),
    ("regexp_extract", 2..=3, regexp_extract),
    ("get_json_object", 2..=2, |name, args| of_json(name, JsonOp::Text(json_path(&args[1])?), args, Str)),
    ("json_query", 2..=2, |name, args| of_json(name, JsonOp::Part(json_path(&args[1])?), args, Json)),
    ("json_array_length", 1..=1, |name, args| of_json(name, JsonOp::ArrayLength, args, Int)),
];

fn one_of(name: &'static str, op: Op, args: Vec<Typed>) -> Compiled<Typed> {
    let args = unify(args)?;
    let ty = args[0].ty();
    Typed::call(name, op, args, ty, Nulls::IfAll)
}

fn null_if(name: &'static str, args: Vec<Typed>) -> Compiled<Typed> {
    let args = comparable(args)?;
    let ty = args[0].ty();
    Typed::call(name, Op::NullIf, args, ty, Nulls::Maybe)
}

fn of_number(
    name: &'static str,
    op: NumberOp,
    mut args: Vec<Typed>,
    ty: Option<DataType>,
) -> Compiled<Typed> {
    let number = args.remove(0).into_number()?;
    let ty = ty.unwrap_or(number.ty());
    args.insert(0, number);
    Typed::call(name, Op::Number(op), args, ty, Nulls::IfAny)
}

fn round(name: &'static str, mut args: Vec<Typed>) -> Compiled<Typed> {
    args.resize(2, Typed::literal(0, Span::empty()));
    let places = args[1].constant_int("the number of places", -38..=38)?;
    let ty = match args[0].ty() {
        DataType::Decimal(scale) => Some(DataType::Decimal(scale.min(places.max(0) as u8))),
        _ => None,
    };
    of_number(name, NumberOp::Round, args, ty)
}

/// The natural logarithm, or `log(base, x)`.
fn log(_: &'static str, args: Vec<Typed>) -> Compiled<Typed> {
    let logarithm = |arg: Typed| fixed::call(&fixed::LN, arg.at, vec![arg]);
    let mut logarithms = args.into_iter().rev().map(logarithm).collect::<Compiled<Vec<_>>>()?;
    let number = logarithms.remove(0);
    match logarithms.pop() {
        Some(base) => arithmetic("/", number, base),
        None => Ok(number),
    }
}

fn as_texts(args: Vec<Typed>) -> Compiled<Vec<Typed>> {
    args.into_iter().map(|arg| arg.cast(Str)).collect()
}

fn only_texts(args: Vec<Typed>) -> Compiled<Vec<Typed>> {
    args.into_iter().map(|arg| arg.into_type(Str)).collect()
}

fn concat_with(name: &'static str, args: Vec<Typed>) -> Compiled<Typed> {
    let args = as_texts(args)?;
    let nulls = if args[0].expr.nullable { Nulls::Maybe } else { Nulls::Never };
    Typed::call(name, Op::Join, args, Str, nulls)
}

fn split(name: &'static str, args: Vec<Typed>) -> Compiled<Typed> {
    // Spark's `split` takes a pattern. Here a pattern would be taken as plain text, and silently split nothing.
    let is_pattern = |text: &str| {
        text.len() > 1
            && (text.contains('\\') || text.ends_with('+') || text.starts_with('[') && text.ends_with(']'))
    };
    if args[1].constant_text("").is_ok_and(is_pattern) {
        return Err(args[1].wrong("`split` takes plain text, not a pattern").help("use regexp_split"));
    }
    Typed::call(name, Op::Text(TextOp::Split), only_texts(args)?, Json, Nulls::IfAny)
}

fn with_pattern(
    name: &'static str,
    op: fn(regex::Regex) -> TextOp,
    args: Vec<Typed>,
    ty: DataType,
) -> Compiled<Typed> {
    Typed::call(name, Op::Text(op(regex(&args[1])?)), only_texts(args)?, ty, Nulls::IfAny)
}

fn regexp_extract(name: &'static str, mut args: Vec<Typed>) -> Compiled<Typed> {
    let pattern = regex(&args[1])?;
    let groups = pattern.captures_len() as i64 - 1;
    args.resize(3, Typed::literal(groups.min(1), Span::empty()));
    args[2].constant_int("the group", 0..=groups)?;
    args[0] = args[0].clone().into_type(Str)?;
    Typed::call(name, Op::Text(TextOp::Extract(pattern)), args, Str, Nulls::IfAny)
}

fn of_json(name: &'static str, op: JsonOp, args: Vec<Typed>, ty: DataType) -> Compiled<Typed> {
    if !matches!(args[0].ty(), Json | Str) {
        return Err(
            args[0].wrong(format!("this is of type {}, but JSON or text is needed here", args[0].ty()))
        );
    }
    Typed::call(name, Op::Json(op), args, ty, Nulls::Maybe)
}

/// `$.a.b[0]["c.d"]`; the `$` may be left out.
fn json_path(path: &Typed) -> Compiled<Vec<JsonStep>> {
    let wrong = || path.wrong("this is not a JSON path").help("write one like '$.items[0].price'");
    let text = path.constant_text("a path")?;
    let mut rest = text.strip_prefix('$').unwrap_or(text);
    let mut steps = Vec::new();
    while !rest.is_empty() {
        let (step, after) = match rest.strip_prefix('[') {
            Some(inside) => match inside.chars().next().filter(|quote| matches!(quote, '"' | '\'')) {
                Some(quote) => {
                    let (name, after) = inside[1..].split_once(&format!("{quote}]")).ok_or_else(wrong)?;
                    (JsonStep::Member(name.into()), after)
                }
                None => {
                    let (index, after) = inside.split_once(']').ok_or_else(wrong)?;
                    (JsonStep::Element(index.parse().map_err(|_| wrong())?), after)
                }
            },
            None => {
                let member = rest.strip_prefix('.').unwrap_or(rest);
                let (name, after) = member.split_at(member.find(['.', '[']).unwrap_or(member.len()));
                if matches!(name, "" | "*") {
                    return Err(wrong());
                }
                (JsonStep::Member(name.into()), after)
            }
        };
        steps.push(step);
        rest = after;
    }
    Ok(steps)
}
