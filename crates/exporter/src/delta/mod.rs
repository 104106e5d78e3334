//! Appends to a Delta Lake table: Parquet files, then one commit in its log.
//!
//! Each commit carries a `txn` action with its Kafka partition and end offset, by which a batch that comes
//! again is known. Others may compact, checkpoint and vacuum the table meanwhile.

mod layout;
mod log;

use std::sync::Arc;

use serde_json::{Map, Value, json};
use tidemark_pipeline::{Files, Stream};
use tidemark_runtime::{BatchId, Delivery, Sink, SinkError};

use self::layout::Layout;
use self::log::Log;
use crate::files::{FileSink, Published, batch_id};

/// How often in a row another writer may take the next version before this one backs off.
const MAX_CONFLICTS: usize = 20;

pub struct DeltaSink {
    files: FileSink,
    layout: Layout,
    log: Log,
}

impl DeltaSink {
    /// `owner` is `<pipeline>.<job>`.
    pub fn new(settings: &Files, stream: &Arc<Stream>, owner: String) -> anyhow::Result<Self> {
        let files = FileSink::new(settings, stream)?;
        let layout = Layout::new(&files.stream.schema, files.partition_by, owner, files.folder.show(""));
        Ok(Self { files, layout, log: Log::default() })
    }

    fn writer_id(&self, id: &BatchId) -> String {
        format!("{}/{}/{}", self.layout.owner, id.topic, id.partition)
    }

    /// Looks past later offsets, which are there if this copy was frozen or the job was reset.
    fn is_committed(&mut self, id: &BatchId) -> Result<bool, SinkError> {
        let writer = self.writer_id(id);
        let found = self.log.search(&*self.files.folder, |commit| {
            let end = commit.actions("txn").find(|txn| txn["appId"] == writer)?["version"].as_i64()?;
            let is_other = commit.note("batch").is_some_and(|batch| batch != id.to_string());
            (end <= id.end).then_some(end == id.end && !is_other)
        })?;
        Ok(found.unwrap_or(false))
    }

    fn actions(&self, id: &BatchId, files: &[Published]) -> Vec<Value> {
        let now = tidemark_runtime::now().as_millis();
        let info = json!({ "commitInfo": {
            "timestamp": now,
            "operation": "STREAMING UPDATE",
            "operationParameters": { "outputMode": "Append" },
            "isBlindAppend": true,
            "engineInfo": concat!("tidemark/", env!("CARGO_PKG_VERSION")),
            "tidemark": { "batch": id.to_string(), "layout": self.layout.digest() },
        }});
        let txn = json!({ "txn": { "appId": self.writer_id(id), "version": id.end, "lastUpdated": now } });
        let add = |file: &Published| {
            let values = file.partition.iter().map(|(column, value)| ((*column).to_owned(), json!(value)));
            json!({ "add": {
                "path": file.name,
                "partitionValues": values.collect::<Map<_, _>>(),
                "size": file.bytes,
                "modificationTime": now,
                "dataChange": true,
                "stats": json!({ "numRecords": file.rows }).to_string(),
            }})
        };
        [info, txn].into_iter().chain(files.iter().map(add)).collect()
    }
}

impl Sink for DeltaSink {
    fn open(&mut self) -> Result<(), SinkError> {
        self.log = Log::default();
        self.log.refresh(&*self.files.folder)?;
        self.layout.changes(&mut self.log, &*self.files.folder).map(drop)
    }

    fn write(&mut self, delivery: &Delivery<'_>) -> Result<Vec<(usize, String)>, SinkError> {
        let (id, mut files) = (batch_id(delivery), Vec::new());
        for _ in 0..MAX_CONFLICTS {
            self.log.refresh(&*self.files.folder)?;
            if self.is_committed(id)? {
                return Ok(Vec::new());
            }
            let changes = self.layout.changes(&mut self.log, &*self.files.folder)?;
            if files.is_empty() {
                files = self.files.publish(delivery.rows, id)?;
            }
            if self.log.append(&*self.files.folder, [self.actions(id, &files), changes].concat())? {
                return Ok(Vec::new());
            }
        }
        Err(SinkError::Transient(format!("other writers keep committing to {}", self.files.folder.show(""))))
    }

    fn needs_stable_batches(&self) -> bool {
        true
    }
}

#[cfg(test)]
mod tests {
    use std::path::Path;

    use tidemark_core::{Batch, EventTime, RowId};
    use tidemark_pipeline::{Export, JobKind, Pipeline};

    use super::*;

    fn sink(folder: &Path, pipeline: &str, fields: &str) -> DeltaSink {
        let text = format!(
            "name = 'p'\nstream.s.fields = {{ {fields} }}\nexport.e = {{ from = 's', to = 'delta', path = 't' }}"
        );
        let plan = Pipeline::parse(&text, &folder.join("p.toml"), &|_| None).unwrap();
        let JobKind::Export(Export::Delta(settings)) = &plan.jobs[0].kind else { panic!() };
        DeltaSink::new(settings, &plan.streams[0], pipeline.into()).unwrap()
    }

    /// Gives the number of commits afterwards.
    fn write(sink: &mut DeltaSink, partition: i32, first: i64, end: i64) -> usize {
        let mut rows = Batch::new(&sink.files.stream.schema);
        rows.push(EventTime(0), RowId(0), &[first.into(), end.into()][..]);
        let id = BatchId { topic: "s".into(), partition, first, end };
        sink.write(&Delivery { rows: &rows, id: Some(&id) }).unwrap();
        sink.files.folder.list("_delta_log").unwrap().len()
    }

    #[test]
    fn a_batch_is_committed_once_whichever_copy_repeats_it() {
        let folder = tempfile::tempdir().unwrap();
        let [mut frozen, mut successor] = [(); 2].map(|()| sink(folder.path(), "p", "a = 'int'"));
        assert_eq!([write(&mut frozen, 0, 0, 5), write(&mut successor, 0, 0, 5)], [1, 1]);
        assert_eq!([write(&mut successor, 0, 5, 9), write(&mut successor, 0, 9, 12)], [2, 3]);
        assert_eq!([write(&mut frozen, 0, 5, 9), write(&mut frozen, 1, 5, 9)], [3, 4]);
        // After a reset the offsets are low again, and the rows are new.
        assert_eq!(write(&mut successor, 0, 0, 9), 5);
    }

    #[test]
    fn a_table_may_gain_a_column_but_not_another_type_or_writer() {
        let folder = tempfile::tempdir().unwrap();
        write(&mut sink(folder.path(), "p", "a = 'int'"), 0, 0, 1);
        write(&mut sink(folder.path(), "p", "a = 'int', b = 'int'"), 0, 1, 2);
        let refusal =
            |pipeline, fields| sink(folder.path(), pipeline, fields).open().unwrap_err().to_string();
        assert!(refusal("p", "b = 'string'").contains("`b` is of type long"));
        assert!(refusal("q", "a = 'int', b = 'int'").contains("belongs to p"));
    }
}
