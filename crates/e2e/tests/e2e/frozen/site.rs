//! Empty servers for one sample. Its records name their topics, so it cannot take a name on the shared ones.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::{Duration, UNIX_EPOCH};

use tidemark_e2e::{PrivateClickHouse, PrivateKafka, Sandbox, has_program};

use super::{START, event};
use crate::outside::{Postgres, confined};

pub struct Site {
    pub sandbox: Sandbox,
    pub postgres: Postgres,
    _servers: (PrivateKafka, PrivateClickHouse),
}

impl Site {
    pub fn start() -> Option<Self> {
        has_program("java", "default-jre-headless").then_some(())?;
        let postgres = Postgres::start()?;
        let (kafka, clickhouse) = (PrivateKafka::start(&[]), PrivateClickHouse::start(&[]));
        let sandbox = Sandbox::named("frozen".to_owned(), kafka.brokers(), clickhouse.url());
        Some(Self { sandbox, postgres, _servers: (kafka, clickhouse) })
    }

    pub fn pipeline(&self, changes: &str) -> PathBuf {
        self.sandbox.pipeline_with(include_str!("pipeline.toml"), changes)
    }

    pub fn tidemark(&self, subcommand: &str, file: &Path) -> Command {
        let mut command = confined(self.sandbox.tidemark(subcommand, file));
        command.env("POSTGRES_URL", self.postgres.url());
        command
    }

    /// Writes events for the collector. It knows a file by its size and time, so the events decide both.
    pub fn drop_file(&self, name: &str, ids: impl Iterator<Item = i64> + Clone) {
        let lines = String::from_iter(ids.clone().map(|id| format!("{}\n", event(id))));
        let path = self.sandbox.write(&format!("incoming/{name}.jsonl"), lines);
        let changed =
            Duration::from_micros(START as u64) + Duration::from_secs(60) * ids.max().unwrap() as u32;
        File::options().write(true).open(path).unwrap().set_modified(UNIX_EPOCH + changed).unwrap();
    }
}

pub fn files_under(path: &Path) -> Vec<PathBuf> {
    if path.is_file() {
        return vec![path.to_owned()];
    }
    fs::read_dir(path).unwrap().flat_map(|entry| files_under(&entry.unwrap().path())).collect()
}
