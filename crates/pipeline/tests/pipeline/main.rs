//! The crate as its users meet it: text in, a plan or a report out.

mod allocations;
mod expressions;
mod fingerprints;
mod manual;
mod mistakes;
mod money;
mod plans;
mod settings;

use std::path::{Path, PathBuf};

use tidemark_core::Schema;
use tidemark_pipeline::{Error, Pipeline};

/// What the tests' jobs read.
const STREAMS: &str = r#"name = "p"
[stream.events]
time = "at"
fields = { id = "string", at = "timestamp", user = "string?", country = "string", n = "int", price = "decimal(2)?" }
[stream.others]
time = "seen"
fields = { id = "string", seen = "timestamp", country = "int", n = "decimal(3)" }
"#;

fn repository(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("../..").join(path)
}

fn parse(text: &str, variables: &[(&str, &str)]) -> Result<Pipeline, Error> {
    let env = |name: &str| variables.iter().find(|(known, _)| *known == name).map(|it| it.1.to_owned());
    Pipeline::parse(text, Path::new("conf/p.toml"), &env)
}

#[track_caller]
fn accept(text: &str) -> Pipeline {
    parse(text, &[]).unwrap_or_else(|error| panic!("{error}"))
}

#[track_caller]
fn refuse(text: &str) -> String {
    parse(text, &[]).err().unwrap_or_else(|| panic!("this was accepted:\n{text}")).to_string()
}

#[track_caller]
fn with_jobs(jobs: &str) -> Pipeline {
    accept(&format!("{STREAMS}{jobs}"))
}

fn columns(schema: &Schema) -> String {
    schema.iter().map(|field| format!("{} {}", field.name, field.type_name())).collect::<Vec<_>>().join(", ")
}
