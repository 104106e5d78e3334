//! Appends to a Delta Lake table: Parquet files, then one commit in its log.
//!
//! Each commit carries a `txn` action with its Kafka partition and end offset, by which a batch that comes
//! again is known. A file's name holds a hash of its contents, so none is ever replaced by other rows.

mod checkpoint;
mod checkpointer;
mod layout;
mod log;
mod log_files;

use std::sync::Arc;

use serde_json::{Map, Value, json};
use tidemark_core::RowId;
use tidemark_pipeline::{Files, Stream};
use tidemark_runtime::{BatchId, Delivery, Sink, SinkError};

use self::checkpointer::Checkpointer;
use self::layout::Layout;
use self::log::{DataFile, Log};
use crate::files::storage::{read_whole, storage_error};
use crate::files::{Encoded, FileSink, Refused, batch_id, name};

/// How often in a row another writer may take the next version before this one backs off.
const MAX_CONFLICTS: usize = 20;

pub struct DeltaSink {
    files: FileSink,
    layout: Layout,
    log: Log,
    checkpointer: Checkpointer,
}

/// A file of the batch at hand.
struct NewFile {
    name: String,
    encoded: Encoded,
}

impl NewFile {
    fn new(id: &BatchId, encoded: Encoded) -> Self {
        let hash = RowId::of_bytes(&encoded.contents).0 as u64;
        Self { name: name::plain(&encoded.folders(), id, &format!("{hash:016x}.parquet")), encoded }
    }
}

impl DeltaSink {
    /// `owner` is `<pipeline>.<job>`.
    pub fn new(settings: &Files, stream: &Arc<Stream>, owner: String) -> anyhow::Result<Self> {
        let files = FileSink::new(settings, stream)?;
        let layout = Layout::new(&files.stream.schema, files.partition_by, owner, files.folder.show(""));
        Ok(Self { files, layout, log: Log::default(), checkpointer: Checkpointer::new() })
    }

    fn writer_id(&self, id: &BatchId) -> String {
        format!("{}/{}/{}", self.layout.owner, id.topic, id.partition)
    }

    /// Whether the table has this batch already. The log may have a later offset because this copy was frozen while
    /// another went on, but also after a reset or a move to another Kafka cluster. So the offset alone does not
    /// settle it, and the batch's files are looked for.
    fn is_committed(&mut self, id: &BatchId, files: &[NewFile]) -> Result<bool, SinkError> {
        let (writer, folder) = (self.writer_id(id), &*self.files.folder);
        let offsets = &self.log.read_back(folder, |latest| latest.offsets.contains_key(&writer))?.offsets;
        let Some(last) = offsets.get(&writer).copied().filter(|last| *last >= id.end) else {
            return Ok(false);
        };
        let batch_of = |name: &str| name::parse(name).map(|parsed| parsed.id);
        let mut earlier = log::find_files(folder, |name| {
            batch_of(name).is_some_and(|other| BatchId { first: id.first, ..other } == *id)
        })?;
        if earlier.is_empty() {
            // Files that were compacted long ago leave no trace.
            return Ok(last == id.end);
        }
        if files.iter().all(|file| earlier.iter().any(|other| other.name == file.name)) {
            return Ok(true);
        }
        earlier.retain(|file| batch_of(&file.name).as_ref() == Some(id));
        for file in &earlier {
            if !self.is_among(file, files)? {
                return Err(self.files.other_rows_error(&file.name));
            }
        }
        Ok(!earlier.is_empty())
    }

    /// Whether a file of the table has the rows of one of `files`, though perhaps with other columns.
    fn is_among(&self, earlier: &DataFile, files: &[NewFile]) -> Result<bool, SinkError> {
        let Some(parsed) = name::parse(&earlier.name) else { return Ok(false) };
        let Some(NewFile { name, encoded }) =
            files.iter().find(|file| file.encoded.folders() == parsed.folders)
        else {
            return Ok(false);
        };
        Ok(*name == earlier.name
            || match read_whole(&*self.files.folder, &earlier.name)? {
                Some(contents) => self.files.format.has_same_rows(&contents, &encoded.contents),
                // It has been vacuumed. Version 0.1.0 put no hash in the name, which leaves the size to go by.
                None => {
                    parsed.hash.is_none()
                        && earlier.bytes.is_none_or(|bytes| bytes == encoded.contents.len() as u64)
                }
            })
    }

    /// Refuses to make a table in a folder that an export to `files` has written to. The table would not list those
    /// files, and a vacuum would then delete them.
    fn check_new_folder(&self, id: &BatchId) -> Result<(), SinkError> {
        // A crash before the table's first commit may have left files too, but only of each partition's first batch.
        let is_foreign = |file: name::Parsed<'_>| {
            let is_of_partition = (&file.id.topic, file.id.partition) == (&id.topic, id.partition);
            file.extension != "parquet" || (is_of_partition && file.id != *id)
        };
        let files = self.files.folder.list("").map_err(storage_error)?;
        match files.iter().find(|file| name::parse(&file.name).is_some_and(is_foreign)) {
            // Another copy may have made the table meanwhile.
            Some(file) if log_files::LogEnd::list(&*self.files.folder)?.next == 0 => {
                Err(self.layout.refusal(&format!(
                    "cannot be made among exported files such as {}, since its vacuum would delete them",
                    file.name
                )))
            }
            _ => Ok(()),
        }
    }

    fn actions(&self, id: &BatchId, files: &[NewFile]) -> Vec<Value> {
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
        let add = |NewFile { name, encoded }: &NewFile| {
            let values = encoded.partition.iter().map(|(column, value)| ((*column).to_owned(), json!(value)));
            json!({ "add": {
                "path": name,
                "partitionValues": values.collect::<Map<_, _>>(),
                "size": encoded.contents.len(),
                "modificationTime": now,
                "dataChange": true,
                "stats": json!({ "numRecords": encoded.rows }).to_string(),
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

    fn write(&mut self, delivery: &Delivery<'_>) -> Result<Refused, SinkError> {
        let (id, folder) = (batch_id(delivery), Arc::clone(&self.files.folder));
        let (files, refused) = self.files.encode(delivery.rows)?;
        let files = Vec::from_iter(files.into_iter().map(|encoded| NewFile::new(id, encoded)));
        if files.is_empty() {
            return Ok(refused);
        }
        for attempt in 0..MAX_CONFLICTS {
            self.log.refresh(&*folder)?;
            if self.is_committed(id, &files)? {
                folder.sync(&log_files::commit_name(self.log.next() - 1)).map_err(storage_error)?;
                return Ok(refused);
            }
            if self.log.next() == 0 {
                self.check_new_folder(id)?;
            }
            let changes = self.layout.changes(&mut self.log, &*folder)?;
            for file in files.iter().filter(|_| attempt == 0) {
                folder.put(&file.name, file.encoded.contents.clone()).map_err(storage_error)?;
            }
            let actions = [self.actions(id, &files), changes].concat();
            if self.log.append(&*folder, &actions)? {
                self.checkpointer.after_commit(&folder, &self.log);
                return Ok(refused);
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
        sink.files
            .folder
            .list("_delta_log")
            .unwrap()
            .iter()
            .filter(|file| file.name.ends_with(".json"))
            .count()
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
    fn a_batch_that_only_a_checkpoint_knows_is_still_committed_once() {
        let folder = tempfile::tempdir().unwrap();
        let mut first = sink(folder.path(), "p", "a = 'int'");
        (0..25).for_each(|n| _ = write(&mut first, 0, n, n + 1));
        (0..20).for_each(|version| first.files.folder.delete(&log_files::commit_name(version)).unwrap());
        let mut wider = sink(folder.path(), "p", "a = 'int', b = 'int'");
        assert_eq!(
            [write(&mut wider, 0, 3, 4), write(&mut wider, 0, 24, 25), write(&mut wider, 0, 25, 26)],
            [5, 5, 6]
        );
        // After a reset a batch may end where the last one did, and be another.
        assert_eq!(write(&mut wider, 0, 0, 26), 7);
    }

    #[test]
    fn a_batch_whose_file_was_vacuumed_is_still_told_from_other_rows() {
        let folder = tempfile::tempdir().unwrap();
        let mut first = sink(folder.path(), "p", "a = 'int'");
        write(&mut first, 0, 0, 5);
        let files = first.files.folder.list("").unwrap();
        first.files.folder.delete(&files.last().unwrap().name).unwrap();
        assert_eq!(write(&mut first, 0, 0, 5), 1);
        let mut rows = Batch::new(&first.files.stream.schema);
        rows.push(EventTime(0), RowId(0), &[7.into()][..]);
        let id = BatchId { topic: "s".into(), partition: 0, first: 0, end: 5 };
        let refusal = first.write(&Delivery { rows: &rows, id: Some(&id) }).unwrap_err();
        assert!(refusal.to_string().contains("holds other rows"));
    }

    #[test]
    fn a_column_that_its_owner_made_required_must_be_so_in_the_stream() {
        let folder = tempfile::tempdir().unwrap();
        write(&mut sink(folder.path(), "p", "a = 'int'"), 0, 0, 1);
        let commit = folder.path().join("t").join(log_files::commit_name(0));
        let text = std::fs::read_to_string(&commit).unwrap();
        std::fs::write(commit, text.replace(r#"nullable\":true"#, r#"nullable\":false"#)).unwrap();
        let opens = |fields| sink(folder.path(), "p", fields).open().is_ok();
        assert_eq!(["a = 'int', b = 'int'", "a = 'int?'", "b = 'int'"].map(opens), [true, false, false]);
    }

    #[test]
    fn a_commit_that_is_empty_or_missing_stops_the_export() {
        let folder = tempfile::tempdir().unwrap();
        let mut first = sink(folder.path(), "p", "a = 'int'");
        (0..3).for_each(|n| _ = write(&mut first, 0, n, n + 1));
        let refusal = || sink(folder.path(), "p", "b = 'int'").open().unwrap_err().to_string();
        first.files.folder.put(&log_files::commit_name(1), Vec::new()).unwrap();
        assert!(refusal().contains("1.json is damaged: it is empty"));
        first.files.folder.delete(&log_files::commit_name(1)).unwrap();
        assert!(refusal().contains("commit 1 is missing"));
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
