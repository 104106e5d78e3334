//! Records as real producers write them: Confluent's serializers with a real registry, Debezium, and web servers.

mod debezium;
mod every_format;
mod front;
mod guesses;
mod openrtb;
mod parts;
mod registry;

use std::path::{Path, PathBuf};
use std::process::Command;

use serde_json::{Value, json};
use tidemark_e2e::{Process, Record, Sandbox, json_lines, repository};

use crate::outside::{confined, python_environment};
use crate::shipped::with;

const HERE: &str = "crates/e2e/tests/e2e/records";

/// `producers.py`, writing for one topic of a sandbox.
struct Producers<'a> {
    bin: PathBuf,
    sandbox: &'a Sandbox,
}

/// One event in each wire form.
struct Written {
    id: u64,
    prefixed: Record,
    with_header: Record,
    bare: Record,
}

impl<'a> Producers<'a> {
    fn fetch(sandbox: &'a Sandbox) -> Option<Self> {
        Some(Self {
            bin: python_environment("producers", &repository(HERE).join("requirements.txt"))?,
            sandbox,
        })
    }

    #[track_caller]
    fn run(&self, order: Value) -> Vec<Value> {
        let mut python = confined(Command::new(self.bin.join("python")));
        python
            .arg(repository(HERE).join("producers.py"))
            .arg(self.sandbox.write("order.json", order.to_string()));
        json_lines(&Process::run(&mut python).assert_success().stdout)
    }

    /// The schema is registered under the subject of `topic`.
    #[track_caller]
    fn write(&self, topic: &str, order: Value) -> Vec<Written> {
        let place = json!({ "registry": tidemark_e2e::registry(), "topic": self.sandbox.topic(topic) });
        let written = |line: Value| {
            let bytes = |key: &str| serde_json::from_value::<Vec<u8>>(line[key].clone()).unwrap();
            let headers = vec![("__value_schema_id".to_owned(), bytes("header"))];
            Written {
                id: line["id"].as_u64().unwrap(),
                prefixed: Record::new(bytes("record")),
                with_header: Record { headers, ..Record::new(bytes("bare")) },
                bare: Record::new(bytes("bare")),
            }
        };
        self.run(with(order, place)).into_iter().map(written).collect()
    }

    /// A topic's Avro records, as Confluent's deserializer gives them.
    #[track_caller]
    fn read(&self, topic: &str) -> Vec<Value> {
        let records = Vec::from_iter(self.sandbox.read(topic).into_iter().map(|record| record.payload));
        self.run(json!({ "registry": tidemark_e2e::registry(), "topic": self.sandbox.topic(topic), "records": records }))
    }
}

fn sorted(mut rows: Vec<Value>) -> Vec<Value> {
    rows.sort_by_key(Value::to_string);
    rows
}

fn reasons(sandbox: &Sandbox) -> Vec<String> {
    sandbox
        .read_json("dead_letters")
        .iter()
        .map(|letter| letter["reason"].as_str().unwrap().to_owned())
        .collect()
}

/// What `tidemark tail` prints of all of a stream.
#[track_caller]
fn tail(sandbox: &Sandbox, file: &Path, arguments: &[&str]) -> String {
    Process::run(sandbox.tidemark("tail", file).args(arguments).args(["--from-start", "--until-end"]))
        .assert_success()
        .stdout
}
