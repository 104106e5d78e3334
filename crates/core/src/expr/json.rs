//! Looks inside JSON text. Numbers keep their spelling, so money stays exact.

use std::borrow::Cow;
use std::collections::BTreeMap;

use serde_json::value::RawValue;

use super::arguments::text_of;
use super::error::{EvalError, Evaluated, Quoted};
use crate::{Value, compact_json};

#[derive(Clone, Debug)]
pub enum JsonOp {
    /// What the path leads to, as a string.
    Text(Vec<JsonStep>),
    /// What the path leads to, as JSON.
    Part(Vec<JsonStep>),
    ArrayLength,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum JsonStep {
    Member(String),
    Element(usize),
}

impl JsonOp {
    pub(super) fn apply(&self, value: &Value<'_>) -> Evaluated<'static> {
        let root: &RawValue = serde_json::from_str(text_of(value))
            .map_err(|_| EvalError(format!("{} is not JSON", Quoted(value))))?;
        Ok(match self {
            Self::Text(path) => follow(root, path).and_then(unquote).map(Cow::into_owned).into(),
            Self::Part(path) => {
                follow(root, path).and_then(compact).map_or(Value::Null, |text| Value::Json(text.into()))
            }
            Self::ArrayLength => elements(root).map(|elements| elements.len() as i64).into(),
        })
    }
}

fn elements(array: &RawValue) -> Option<Vec<&RawValue>> {
    serde_json::from_str(array.get()).ok()
}

fn follow<'a>(root: &'a RawValue, path: &[JsonStep]) -> Option<&'a str> {
    let found = path.iter().try_fold(root, |at, step| match step {
        JsonStep::Member(name) => {
            serde_json::from_str::<BTreeMap<String, &RawValue>>(at.get()).ok()?.remove(name)
        }
        JsonStep::Element(index) => elements(at)?.get(*index).copied(),
    })?;
    Some(found.get()).filter(|text| *text != "null")
}

/// A JSON string's text, or any other value's spelling. `None` for null.
pub(super) fn unquote(json: &str) -> Option<Cow<'_, str>> {
    (json != "null").then(|| serde_json::from_str::<String>(json).map_or(Cow::Borrowed(json), Cow::Owned))
}

/// Without white space between its tokens. `None` if it is not JSON.
pub(super) fn compact(json: &str) -> Option<String> {
    serde_json::from_str::<&RawValue>(json).ok()?;
    let mut out = Vec::with_capacity(json.len());
    compact_json(json.as_bytes(), &mut out);
    String::from_utf8(out).ok()
}
