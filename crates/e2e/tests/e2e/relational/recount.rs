//! Runs a ready pipeline over files, and holds its output against a recount.

use std::fs;
use std::path::Path;

use serde_json::Value;
use tempfile::TempDir;
use tidemark_e2e::{Process, command, json_lines, repository};

use crate::shipped::{Expected, respell};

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
        respell(self.read(stream))
    }

    fn read(&self, stream: &str) -> Vec<Value> {
        json_lines(&fs::read_to_string(self.folder().join(format!("{stream}.jsonl"))).unwrap())
    }

    pub fn output(&self, job: &str) -> Vec<Value> {
        self.read(&format!("out/{job}"))
    }

    pub fn check(&self, recount: Vec<Expected>) {
        recount.into_iter().for_each(|expected| self.check_job(expected));
    }

    /// A job's rows must be `expected` in any order, as far as the columns that those name go.
    fn check_job(&self, Expected { stream: job, key, rows: expected }: Expected) {
        let order = |mut rows: Vec<Value>| {
            rows.sort_by_cached_key(|row| {
                key.iter().map(|column| row[column].to_string()).collect::<Vec<_>>()
            });
            rows
        };
        let (found, expected) = (order(self.output(job)), order(expected));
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
