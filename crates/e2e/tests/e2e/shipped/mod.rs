//! What each pipeline of `pipelines/` must make of its input, recounted in the plainest way.
//!
//! The inputs are JSON rows whose times are spelled as Tidemark spells them: see [`respell`].

pub mod ads;
pub mod devices;
pub mod shop;
pub mod words;

use std::collections::BTreeMap;

use jiff::Timestamp;
use serde_json::Value;

pub const SECOND: i64 = 1_000_000;
pub const MINUTE: i64 = 60 * SECOND;
pub const HOUR: i64 = 60 * MINUTE;

/// A stream's rows in any order, with the columns that are recounted.
pub struct Expected {
    pub stream: &'static str,
    /// Rows that agree in these columns are copies of one another.
    pub key: &'static [&'static str],
    pub rows: Vec<Value>,
}

pub fn expect(
    stream: &'static str,
    key: &'static [&'static str],
    rows: impl IntoIterator<Item = Value>,
) -> Expected {
    Expected { stream, key, rows: rows.into_iter().collect() }
}

/// The column with a row's event time, if it has one.
pub fn time_column(row: &Value) -> Option<&'static str> {
    ["window_start", "time", "timestamp"].into_iter().find(|column| row.get(column).is_some())
}

/// The generator's rows, with their times spelled as output spells them.
pub fn respell(mut rows: Vec<Value>) -> Vec<Value> {
    for row in &mut rows {
        let time = time_column(row).unwrap();
        row[time] = spell(micros(row, time)).into();
    }
    rows
}

#[track_caller]
fn text<'a>(row: &'a Value, column: &str) -> &'a str {
    row[column].as_str().unwrap_or_else(|| panic!("no text `{column}` in {row}"))
}

fn number(row: &Value, column: &str) -> f64 {
    row[column].as_f64().unwrap()
}

pub fn micros(row: &Value, column: &str) -> i64 {
    text(row, column).parse::<Timestamp>().unwrap().as_microsecond()
}

pub fn spell(micros: i64) -> String {
    let digits = if micros % 1000 == 0 { 3 } else { 6 };
    format!("{:.digits$}", Timestamp::from_microsecond(micros).unwrap())
}

pub fn group<'a, K: Ord>(
    rows: impl IntoIterator<Item = &'a Value>,
    key: impl Fn(&'a Value) -> K,
) -> BTreeMap<K, Vec<&'a Value>> {
    let mut groups = BTreeMap::<_, Vec<_>>::new();
    rows.into_iter().for_each(|row| groups.entry(key(row)).or_default().push(row));
    groups
}

/// The rows of each window and group, each with an object of `window_start` and the `by` columns.
fn windows<'a>(
    rows: impl IntoIterator<Item = &'a Value>,
    time: &str,
    (size, slide): (i64, i64),
    by: &[&str],
) -> Vec<(Value, Vec<&'a Value>)> {
    let mut groups = BTreeMap::<_, Vec<_>>::new();
    for row in rows {
        let (last, key) =
            (micros(row, time) / slide * slide, Vec::from_iter(by.iter().map(|by| text(row, by))));
        (0..size / slide)
            .for_each(|back| groups.entry((last - back * slide, key.clone())).or_default().push(row));
    }
    let name = |start: i64, key: Vec<&str>| {
        let columns = by.iter().copied().zip(key.into_iter().map(str::to_owned));
        Value::from_iter(columns.chain([("window_start", spell(start))]))
    };
    groups.into_iter().map(|((start, key), rows)| (name(start, key), rows)).collect()
}

/// The members of both objects.
pub fn with(mut row: Value, more: Value) -> Value {
    let Value::Object(more) = more else { panic!("{more} is not an object") };
    row.as_object_mut().unwrap().extend(more);
    row
}

fn count(rows: &[&Value], column: &str, value: &str) -> usize {
    rows.iter().filter(|row| row[column] == value).count()
}

/// Null for a zero divisor.
fn ratio(above: f64, below: usize) -> Option<f64> {
    (below > 0).then(|| above / below as f64)
}
