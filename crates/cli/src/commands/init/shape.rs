//! Where the rows are in a sample's events: in an envelope, and in an array.

use std::collections::BTreeMap;

use serde_json::value::RawValue;
use tidemark_core::{DataType, Envelope, Field, ReadSpec, Schema};
use tidemark_formats::RecordReader;

use super::words::{MONEY, TIMES, has_word, snake_case};

/// Objects nested deeper stay whole, as `json`.
const MAX_PATH: usize = 3;
/// How many events are looked at.
const GLANCE: usize = 200;
const MAX_ROWS: usize = 20_000;
/// What Debezium says of a change, beside the row.
pub const CHANGE_TIME: &str = "_ts_ms";

/// The path and the JSON of each value.
pub type Row<'a> = Vec<(String, &'a str)>;

/// Takes the events out of the envelope that most of them have.
pub fn unwrap(events: &mut Vec<Vec<u8>>) -> Option<Envelope> {
    let has = |json: &str, keys: &[&str]| {
        members(json)
            .is_some_and(|members| keys.iter().all(|key| members.iter().any(|(found, _)| found == key)))
    };
    let kind = |event: &Vec<u8>| {
        let event = str::from_utf8(event).ok()?;
        let all = members(event)?;
        let payload = all
            .iter()
            .find(|(key, _)| key == "payload")
            .filter(|_| all.len() == 2 && has(event, &["schema"]));
        let inner = payload.map_or(event, |(_, payload)| payload);
        let is_change = has(inner, &["op", "after"]) || has(inner, &["op", "before"]);
        if is_change { Some(Envelope::Debezium) } else { payload.map(|_| Envelope::Connect) }
    };
    let kinds = Vec::from_iter(events.iter().take(GLANCE).map(kind));
    let is_usual =
        |envelope: &Envelope| kinds.iter().filter(|kind| **kind == Some(*envelope)).count() * 2 > kinds.len();
    let envelope = [Envelope::Debezium, Envelope::Connect].into_iter().find(is_usual)?;
    let mut spec = ReadSpec::plain(&Schema(vec![Field::optional(CHANGE_TIME, DataType::Json)]));
    spec.records.envelope = Some(envelope);
    let mut reader = RecordReader::new(&spec, &[], None);
    *events = events.iter().filter_map(|event| reader.unwrap(event)).collect();
    Some(envelope)
}

/// The events' rows, and the `each` that makes them. An array makes rows if it holds the amounts or the times that
/// the event itself lacks.
pub fn rows(events: &[Vec<u8>]) -> (Vec<Row<'_>>, Option<String>) {
    let row = |event| Some(leaves(members(str::from_utf8(event).ok()?)?, "", 1));
    let (mut rows, mut each) =
        (Vec::from_iter(events.iter().map(Vec::as_slice).filter_map(row)), None::<String>);
    while let Some(array) =
        telling_array(&rows[..rows.len().min(GLANCE)], each.as_deref().unwrap_or_default())
    {
        let above = format!("{array}[*].");
        let mut parts = Vec::new();
        for mut row in rows {
            let at = row.iter().position(|(path, _)| *path == array);
            let elements = at.map(|at| objects(row.remove(at).1)).unwrap_or_default();
            let elements = elements.into_iter().take(MAX_ROWS - parts.len());
            parts.extend(elements.map(|element| [row.clone(), leaves(element, &above, 1)].concat()));
        }
        (rows, each) = (parts, Some(format!("{array}[*]")));
    }
    (rows, each)
}

fn telling_array(rows: &[Row<'_>], within: &str) -> Option<String> {
    let kinds = |key: &str, value: &str| {
        let name = snake_case(key.rsplit('.').next().unwrap_or_default());
        // OpenRTB's `at` is a kind of auction, and no time is so short.
        [has_word(&name, MONEY) && !value.starts_with(['[', '{']), has_word(&name, TIMES) && value.len() >= 8]
    };
    let own = rows.iter().flatten().map(|(path, value)| kinds(path, value)).fold([false; 2], either);
    let mut counts = BTreeMap::<&str, usize>::new();
    for (path, value) in rows.iter().flatten().filter(|(path, _)| path.starts_with(within)) {
        let (mut inside, mut waiting) = ([false; 2], objects(value));
        while let Some(object) = waiting.pop() {
            for (key, value) in leaves(object, "", 1) {
                inside = either(inside, kinds(&key, value));
                waiting.extend(objects(value));
            }
        }
        *counts.entry(path).or_default() += usize::from((0..2).any(|kind| inside[kind] && !own[kind]));
    }
    let usual = counts
        .into_iter()
        .filter(|(path, count)| count * 4 > rows.len() && path.matches('[').count() < MAX_PATH);
    usual.max_by_key(|(_, count)| *count).map(|(path, _)| path.to_owned())
}

fn either(left: [bool; 2], right: [bool; 2]) -> [bool; 2] {
    [left[0] || right[0], left[1] || right[1]]
}

fn leaves<'a>(object: Row<'a>, above: &str, depth: usize) -> Row<'a> {
    let is_plain = |key: &str| !key.contains(['.', '[', ']']) && !key.trim().is_empty();
    let mut row = Vec::new();
    for (key, value) in object.into_iter().filter(|(key, _)| !key.trim().is_empty()) {
        match members(value) {
            Some(inner)
                if depth < MAX_PATH && is_plain(&key) && inner.iter().all(|(key, _)| is_plain(key)) =>
            {
                row.extend(leaves(inner, &format!("{above}{key}."), depth + 1));
            }
            _ if above.is_empty() || is_plain(&key) => row.push((format!("{above}{key}"), value)),
            _ => {}
        }
    }
    row
}

fn objects(array: &str) -> Vec<Row<'_>> {
    let elements =
        array.starts_with('[').then(|| serde_json::from_str::<Vec<&RawValue>>(array).ok()).flatten();
    elements.into_iter().flatten().filter_map(|element| members(element.get())).collect()
}

/// An object's members in their order, with numbers spelled as they were.
fn members(json: &str) -> Option<Row<'_>> {
    let object = Some(json).filter(|json| json.trim_start().starts_with('{'))?;
    let members = serde_json::from_str::<BTreeMap<String, &RawValue>>(object).ok()?;
    let mut members = Vec::from_iter(members.into_iter().map(|(key, value)| (key, value.get())));
    members.sort_by_key(|(_, value)| value.as_ptr());
    Some(members)
}
