//! How a function declares its arguments, and the check of their number.

use std::ops::RangeInclusive;

use sqlparser::tokenizer::Span;

use crate::sql::problem::{Compiled, Problem};
use crate::sql::typed::Typed;

/// A function that works out its own types: its name, how many arguments it takes, and what builds it.
pub type Builder = (&'static str, RangeInclusive<usize>, fn(&'static str, Vec<Typed>) -> Compiled<Typed>);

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
