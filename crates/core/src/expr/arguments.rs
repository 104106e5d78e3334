//! The evaluated arguments that a function of numbers, text, time or JSON is given.

use crate::Value;

/// The arguments of an operation that gives null for any null. Those that were not given are null.
pub(super) type Arguments<'a> = [Value<'a>; 3];

pub(super) fn text_of<'a>(value: &'a Value<'_>) -> &'a str {
    value.as_str().unwrap_or_default()
}

pub(super) fn int_of(value: &Value<'_>) -> Option<i64> {
    match value {
        Value::Int(number) => Some(*number),
        _ => None,
    }
}
