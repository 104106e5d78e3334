//! The types of operators.

use std::cmp::Ordering;

use regex::{Regex, RegexBuilder};
use tidemark_core::expr::{NumberOp, Op, TextOp, TimeOp};
use tidemark_core::{DataType, Decimal};

use super::problem::Compiled;
use super::typed::{Kind, Nulls, Typed, common_type, comparable, unify};

pub fn not_if(negated: bool, value: Typed) -> Compiled<Typed> {
    if !negated {
        return Ok(value);
    }
    Typed::call("not", Op::Not, vec![value.into_type(DataType::Bool)?], DataType::Bool, Nulls::IfAny)
}

pub fn logic(name: &'static str, terms: Vec<Typed>) -> Compiled<Typed> {
    let terms = terms.into_iter().map(|term| term.into_type(DataType::Bool)).collect::<Compiled<_>>()?;
    Typed::call(name, if name == "and" { Op::And } else { Op::Or }, terms, DataType::Bool, Nulls::IfAny)
}

pub fn is_null(value: Typed) -> Compiled<Typed> {
    Typed::call("is_null", Op::IsNull, vec![value], DataType::Bool, Nulls::Never)
}

pub fn same(left: Typed, right: Typed) -> Compiled<Typed> {
    Typed::call("<=>", Op::Same, comparable(vec![left, right])?, DataType::Bool, Nulls::Never)
}

/// A comparison, `BETWEEN` or `IN`.
pub fn test(name: &'static str, values: Vec<Typed>) -> Compiled<Typed> {
    if let Some(null) = values.iter().find(|value| value.kind == Kind::Null && name != "in") {
        return Err(null.wrong("a comparison with NULL is never true").help("write IS NULL or IS NOT NULL"));
    }
    let op = match name {
        "=" => Op::Compare(Ordering::is_eq),
        "<>" => Op::Compare(Ordering::is_ne),
        "<" => Op::Compare(Ordering::is_lt),
        "<=" => Op::Compare(Ordering::is_le),
        ">" => Op::Compare(Ordering::is_gt),
        ">=" => Op::Compare(Ordering::is_ge),
        "between" => Op::Between,
        _ => Op::In,
    };
    Typed::call(name, op, comparable(values)?, DataType::Bool, Nulls::IfAny)
}

/// `+`, `-`, `*`, `/`, `%` or `div`.
pub fn arithmetic(name: &'static str, left: Typed, right: Typed) -> Compiled<Typed> {
    if matches!(name, "+" | "-") && [&left, &right].iter().any(|it| it.ty() == DataType::Timestamp) {
        return time_arithmetic(name, left, right);
    }
    let (left, right) = (left.into_number()?, right.into_number()?);
    let common = common_type(left.ty(), right.ty()).unwrap_or(DataType::Float);
    let divides_safely = right.constant().and_then(|value| value.as_f64()).is_some_and(|it| it != 0.0);
    let dividing = if divides_safely { Nulls::IfAny } else { Nulls::Maybe };
    let (op, ty, nulls) = match name {
        "+" => (NumberOp::Add, common, Nulls::IfAny),
        "-" => (NumberOp::Subtract, common, Nulls::IfAny),
        "*" => (NumberOp::Multiply, product_type(&left, &right)?.unwrap_or(common), Nulls::IfAny),
        "/" => (NumberOp::Divide, DataType::Float, dividing),
        "%" => (NumberOp::Remainder, common, dividing),
        _ => (NumberOp::Quotient, DataType::Int, dividing),
    };
    let is_interval = match (name, left.kind == Kind::Interval, right.kind == Kind::Interval) {
        ("+" | "-" | "%", left, right) => left && right,
        ("*", left, right) => left != right,
        ("/", left, right) => left && !right,
        _ => false,
    };
    let result = Typed::call(name, Op::Number(op), vec![left, right], ty, nulls)?;
    if is_interval { as_interval(result) } else { Ok(result) }
}

fn as_interval(seconds: Typed) -> Compiled<Typed> {
    Ok(Typed { kind: Kind::Interval, ..seconds.cast(DataType::Decimal(6))? })
}

fn product_type(left: &Typed, right: &Typed) -> Compiled<Option<DataType>> {
    let (DataType::Decimal(first), DataType::Decimal(second)) = (left.ty(), right.ty()) else {
        return Ok(None);
    };
    let places = first + second;
    if places > Decimal::MAX_SCALE {
        let message = format!("the exact product would have {places} places, and a decimal has at most 18");
        return Err(right.wrong(message).help("round one side first, or cast it to float"));
    }
    Ok(Some(DataType::Decimal(places)))
}

fn time_arithmetic(name: &'static str, left: Typed, right: Typed) -> Compiled<Typed> {
    let (time, other) =
        if name == "+" && left.kind == Kind::Interval { (right, left) } else { (left, right) };
    let time = time.into_type(DataType::Timestamp)?;
    if other.kind == Kind::Interval {
        let op = if name == "+" { TimeOp::Add } else { TimeOp::Subtract };
        return Typed::call(name, Op::Time(op), vec![time, other], DataType::Timestamp, Nulls::IfAny);
    }
    if name == "+" || other.ty().is_numeric() {
        let help = "write it like INTERVAL '5 minutes', or n * INTERVAL '1 second'";
        return Err(other.wrong("only an interval can be added to a time or taken from it").help(help));
    }
    let times = vec![time, other.into_type(DataType::Timestamp)?];
    as_interval(Typed::call(name, Op::Time(TimeOp::Difference), times, DataType::Decimal(6), Nulls::IfAny)?)
}

pub fn negate(value: Typed) -> Compiled<Typed> {
    let value = value.into_number()?;
    let (ty, kind) = (value.ty(), value.kind);
    Ok(Typed {
        kind,
        ..Typed::call("negative", Op::Number(NumberOp::Negate), vec![value], ty, Nulls::IfAny)?
    })
}

/// `operand` is what each `WHEN` is compared with; without it they are conditions.
pub fn case(operand: Option<Typed>, whens: Vec<Typed>, mut results: Vec<Typed>) -> Compiled<Typed> {
    results = unify(results)?;
    let (ty, nullable) = (results[0].ty(), results.iter().any(|result| result.expr.nullable));
    let (name, op, mut args, whens) = match operand {
        Some(operand) => {
            let mut values = comparable([vec![operand], whens].concat())?;
            let whens = values.split_off(1);
            ("switch", Op::Switch, values, whens)
        }
        None => {
            let whens =
                whens.into_iter().map(|when| when.into_type(DataType::Bool)).collect::<Compiled<_>>()?;
            ("case", Op::Case, Vec::new(), whens)
        }
    };
    let otherwise = results.pop();
    args.extend(whens.into_iter().zip(results).flat_map(<[Typed; 2]>::from).chain(otherwise));
    Typed::call(name, op, args, ty, if nullable { Nulls::Maybe } else { Nulls::Never })
}

pub fn like(name: &'static str, text: Typed, pattern: Typed, escape: Option<Typed>) -> Compiled<Typed> {
    let escape_letter = match &escape {
        Some(escape) => {
            escape.constant_text("the escape")?.parse().map_err(|_| escape.wrong("give one character"))?
        }
        None => '\\',
    };
    let mut source = String::from("^");
    let mut letters = pattern.constant_text("a pattern")?.chars();
    while let Some(letter) = letters.next() {
        source += &match letter {
            _ if letter == escape_letter => regex::escape(&letters.next().unwrap_or(letter).to_string()),
            '%' => ".*".into(),
            '_' => ".".into(),
            _ => regex::escape(&letter.to_string()),
        };
    }
    let compiled = RegexBuilder::new(&(source + "$"))
        .dot_matches_new_line(true)
        .case_insensitive(name == "ilike")
        .build()
        .map_err(|_| pattern.wrong("this pattern is too long"))?;
    let args = [text.into_type(DataType::String)?, pattern].into_iter().chain(escape).collect();
    Typed::call(name, Op::Text(TextOp::Matches(compiled)), args, DataType::Bool, Nulls::IfAny)
}

pub fn regex(pattern: &Typed) -> Compiled<Regex> {
    Regex::new(pattern.constant_text("a pattern")?).map_err(|error| {
        let error = error.to_string();
        let reason = error.rsplit("error: ").next().unwrap_or_default();
        pattern.wrong(format!("this is not a regular expression: {reason}"))
    })
}
