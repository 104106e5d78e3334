//! A sink of one's own: each batch becomes one file in the folder `batches`, exactly once.
//!
//! `cargo run -p tidemark-runtime --example batches -- --pipeline crates/runtime/examples/visits.toml`

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::PathBuf;
use std::process::ExitCode;
use std::sync::Arc;

use tidemark_core::{Schema, write_json_object};
use tidemark_pipeline::{Job, Pipeline};
use tidemark_runtime::{BatchId, Delivery, Sink, SinkError, Work};

pub struct Batches {
    pub folder: PathBuf,
    pub schema: Schema,
}

impl Batches {
    /// A batch that comes again after a crash has the same id and rows, so it replaces its own file.
    fn publish(&self, id: &BatchId, lines: &[u8]) -> io::Result<()> {
        fs::create_dir_all(&self.folder)?;
        let unfinished = self.folder.join(format!(".{id}.{}", std::process::id()));
        let mut file = File::create(&unfinished)?;
        file.write_all(lines)?;
        file.sync_all()?;
        fs::rename(unfinished, self.folder.join(format!("{id}.jsonl")))?;
        File::open(&self.folder)?.sync_all()
    }
}

impl Sink for Batches {
    fn needs_stable_batches(&self) -> bool {
        true
    }

    fn write(&mut self, delivery: &Delivery<'_>) -> Result<Vec<(usize, String)>, SinkError> {
        let mut lines = Vec::new();
        for row in 0..delivery.rows.len() {
            write_json_object(&self.schema, &delivery.rows.row(row), &mut lines);
            lines.push(b'\n');
        }
        let id = delivery.id.expect("a sink that needs stable batches is given ids");
        // The runtime tries again, with back-off.
        self.publish(id, &lines)
            .map_err(|error| SinkError::Transient(format!("{}: {error}", self.folder.display())))?;
        // No row is refused.
        Ok(Vec::new())
    }
}

pub fn build(_: &Arc<Pipeline>, job: &Arc<Job>) -> anyhow::Result<Option<Work>> {
    let sink = || Batches { folder: "batches".into(), schema: job.inputs[0].schema.clone() };
    Ok((job.name == "export.batches").then(|| Work::Sink(Box::new(sink()))))
}

fn main() -> ExitCode {
    tidemark_runtime::main(build)
}
