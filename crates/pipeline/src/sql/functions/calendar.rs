//! Functions of the calendar. Each takes a time zone as its last argument, or works in UTC.

use jiff::tz::TimeZone;
use sqlparser::tokenizer::Span as Place;
use tidemark_core::expr::{Op, TimeOp, TimePart, TimeUnit};
use tidemark_core::{DataType, Span};

use super::fixed;
use super::signature::Builder;
use crate::file::{Item, suggest};
use crate::sql::problem::Compiled;
use crate::sql::typed::{Nulls, Typed};

pub static FUNCTIONS: &[Builder] = &[
    ("date_trunc", 2..=3, |_, mut args| truncate(args.remove(0), args)),
    ("date_part", 2..=3, |_, mut args| extract(args.remove(0), args)),
    ("to_date", 1..=2, |_, args| truncate(word("day"), args)),
    ("current_date", 0..=0, |_, _| {
        truncate(word("day"), vec![fixed::call(&fixed::CURRENT_TIMESTAMP, Place::empty(), Vec::new())?])
    }),
    ("year", 1..=2, extract_named),
    ("quarter", 1..=2, extract_named),
    ("month", 1..=2, extract_named),
    ("week", 1..=2, extract_named),
    ("day", 1..=2, extract_named),
    ("dayofweek", 1..=2, extract_named),
    ("dayofyear", 1..=2, extract_named),
    ("hour", 1..=2, extract_named),
    ("minute", 1..=2, extract_named),
    ("second", 1..=2, extract_named),
    ("strftime", 2..=3, format),
    ("to_timestamp", 1..=3, parse),
];

const UNITS: [(&str, TimeUnit); 9] = [
    ("millisecond", TimeUnit::Within(Span::millis(1))),
    ("second", TimeUnit::Within(Span::seconds(1))),
    ("minute", TimeUnit::Within(Span::minutes(1))),
    ("hour", TimeUnit::Within(Span::hours(1))),
    ("day", TimeUnit::Day),
    ("week", TimeUnit::Week),
    ("month", TimeUnit::Months(1)),
    ("quarter", TimeUnit::Months(3)),
    ("year", TimeUnit::Months(12)),
];

const PARTS: [(&str, TimePart); 12] = [
    ("year", TimePart::Year),
    ("quarter", TimePart::Quarter),
    ("month", TimePart::Month),
    ("week", TimePart::Week),
    ("day", TimePart::Day),
    ("dayofweek", TimePart::DayOfWeek),
    ("isodow", TimePart::IsoDayOfWeek),
    ("dayofyear", TimePart::DayOfYear),
    ("hour", TimePart::Hour),
    ("minute", TimePart::Minute),
    ("second", TimePart::Second),
    ("epoch", TimePart::Epoch),
];

fn word(text: &'static str) -> Typed {
    Typed::literal(text, Place::empty())
}

/// The choice, and its one spelling as an argument.
fn choose<T: Copy>(given: &Typed, choices: &[(&'static str, T)]) -> Compiled<(T, Typed)> {
    let text = given.constant_text("the unit")?.to_lowercase();
    let name = match text.trim_end_matches('s') {
        "dow" => "dayofweek",
        "doy" => "dayofyear",
        name => name,
    };
    let found = choices.iter().find(|(known, _)| *known == name);
    found.map(|(name, choice)| (*choice, word(name))).ok_or_else(|| {
        given.wrong(format!("unknown unit `{text}`")).help(suggest(name, choices.iter().map(|it| it.0)))
    })
}

fn zone(given: Option<&Typed>) -> Compiled<TimeZone> {
    let Some(given) = given else { return Ok(TimeZone::UTC) };
    Item::timezone_named(given.constant_text("a time zone")?)
        .map_err(|(message, help)| given.wrong(message).help(help))
}

fn of_time(name: &'static str, op: TimeOp, mut args: Vec<Typed>, ty: DataType) -> Compiled<Typed> {
    args[0] = args[0].clone().into_type(DataType::Timestamp)?;
    Typed::call(name, Op::Time(op), args, ty, Nulls::IfAny)
}

fn truncate(unit: Typed, mut args: Vec<Typed>) -> Compiled<Typed> {
    let (unit, spelling) = choose(&unit, &UNITS)?;
    args.insert(1, spelling);
    of_time("date_trunc", TimeOp::Truncate(unit, zone(args.get(2))?), args, DataType::Timestamp)
}

fn extract(part: Typed, mut args: Vec<Typed>) -> Compiled<Typed> {
    let (part, spelling) = choose(&part, &PARTS)?;
    args.insert(1, spelling);
    let ty = if part == TimePart::Epoch { DataType::Decimal(6) } else { DataType::Int };
    of_time("date_part", TimeOp::Extract(part, zone(args.get(2))?), args, ty)
}

fn extract_named(name: &'static str, args: Vec<Typed>) -> Compiled<Typed> {
    extract(word(name), args)
}

/// A pattern with no `%`, such as Java's `yyyy-MM-dd`, would match only its own letters.
pub fn is_strftime(pattern: &str) -> bool {
    let sample = jiff::Timestamp::UNIX_EPOCH.to_zoned_datetime(TimeZone::UTC);
    pattern.contains('%') && jiff::fmt::strtime::format(pattern, &sample).is_ok()
}

fn check_pattern(given: &Typed) -> Compiled<()> {
    if !is_strftime(given.constant_text("a format")?) {
        return Err(given.wrong("this is not a strftime format").help("write one like '%Y-%m-%d %H:%M:%S'"));
    }
    Ok(())
}

fn format(name: &'static str, args: Vec<Typed>) -> Compiled<Typed> {
    check_pattern(&args[1])?;
    of_time(name, TimeOp::Format(zone(args.get(2))?), args, DataType::String)
}

fn parse(name: &'static str, mut args: Vec<Typed>) -> Compiled<Typed> {
    args.get(1).map(check_pattern).transpose()?;
    args[0] = args[0].clone().into_type(DataType::String)?;
    Typed::call(name, Op::Time(TimeOp::Parse(zone(args.get(2))?)), args, DataType::Timestamp, Nulls::IfAny)
}
