//! Runs a ready pipeline over files, and recounts in the plainest way to compare.

use std::collections::BTreeMap;
use std::fs;
use std::path::Path;

use jiff::Timestamp;
use serde_json::Value;
use tempfile::TempDir;
use tidemark_e2e::{Process, command, json_lines, repository};

use super::text;

pub const SECOND: i64 = 1_000_000;
pub const MINUTE: i64 = 60 * SECOND;
pub const HOUR: i64 = 60 * MINUTE;

pub struct Run(TempDir);

impl Run {
    pub fn new() -> Self {
        Self(TempDir::new().unwrap())
    }

    pub fn folder(&self) -> &Path {
        self.0.path()
    }

    /// `tidemark generate`, into the run's folder.
    pub fn generate(&self, arguments: &str) {
        let mut generate = command("tidemark");
        generate.arg("generate").args(arguments.split(' ')).args(["--start", "2025-04-20T13:50:00Z"]);
        Process::run(generate.current_dir(self.folder())).assert_success();
    }

    /// `tidemark run`, with each stream read from the file of its name.
    pub fn pipeline(&self, file: &str, streams: &[&str]) {
        let mut run = command("tidemark");
        run.arg("run").arg(repository("pipelines").join(file)).args(["--output", "out"]);
        run.args(streams.iter().map(|stream| format!("--input={stream}={stream}.jsonl")));
        Process::run(run.current_dir(self.folder())).assert_success();
        assert_eq!(self.output("dead_letters"), [] as [Value; 0]);
    }

    /// With its times spelt as output spells them.
    pub fn input(&self, stream: &str) -> Vec<Value> {
        let mut rows = self.read(stream);
        for row in &mut rows {
            let time = if row.get("time").is_some() { "time" } else { "timestamp" };
            row[time] = spell(micros(row, time)).into();
        }
        rows
    }

    fn read(&self, stream: &str) -> Vec<Value> {
        json_lines(&fs::read_to_string(self.folder().join(format!("{stream}.jsonl"))).unwrap())
    }

    pub fn output(&self, job: &str) -> Vec<Value> {
        self.read(&format!("out/{job}"))
    }

    /// A job's rows must be `expected` in any order, as far as the columns that those name go.
    #[track_caller]
    pub fn check(&self, job: &str, key: &[&str], expected: impl IntoIterator<Item = Value>) {
        let order = |mut rows: Vec<Value>| {
            rows.sort_by_cached_key(|row| {
                key.iter().map(|column| row[column].to_string()).collect::<Vec<_>>()
            });
            rows
        };
        let (found, expected) = (order(self.output(job)), order(Vec::from_iter(expected)));
        assert!(!expected.is_empty(), "the input gives `{job}` nothing to do");
        for (found, expected) in found.iter().zip(&expected) {
            for (column, value) in expected.as_object().unwrap() {
                let is_right = match (found.get(column), value.as_f64()) {
                    (Some(Value::Number(found)), Some(number)) => {
                        (found.as_f64().unwrap() - number).abs() < 1e-8
                    }
                    (found, _) => found == Some(value),
                };
                assert!(is_right, "`{job}` differs in `{column}`:\n   found {found}\nexpected {expected}");
            }
        }
        assert_eq!(found.len(), expected.len(), "the rows of `{job}`");
    }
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
pub fn windows<'a>(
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

pub fn count(rows: &[&Value], column: &str, value: &str) -> usize {
    rows.iter().filter(|row| row[column] == value).count()
}

/// Null for a zero divisor.
pub fn ratio(above: f64, below: usize) -> Option<f64> {
    (below > 0).then(|| above / below as f64)
}
