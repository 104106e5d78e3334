//! Writes a checkpoint: the table's whole state as one Parquet file, so that nobody need read the commits before it.

use std::collections::HashMap;
use std::sync::Arc;

use arrow_json::reader::{Decoder, ReaderBuilder};
use arrow_schema::{DataType, Field, Schema};
use parquet::arrow::ArrowWriter;
use parquet::basic::Compression;
use parquet::file::properties::WriterProperties;
use serde_json::{Value, json};
use tidemark_core::{EventTime, Span};
use tidemark_runtime::SinkError;
use tidemark_storage::Folder;

use super::layout::is_writable;
use super::log::DataFile;
use super::log_files::{self, LogEnd};
use crate::files::storage::storage_error;

const ROWS_AT_ONCE: usize = 1024;
/// Delta Lake's own default for `delta.deletedFileRetentionDuration`.
const TOMBSTONE_RETENTION: Span = Span::days(7);

/// Writes the checkpoint of `version` from the one in `end` and the commits since, and gives its number of actions.
pub fn write(folder: &dyn Folder, end: &LogEnd, version: u64) -> Result<u64, SinkError> {
    let mut newest = HashMap::new();
    let mut keep = |action: Value| {
        newest.extend(action_key(&action).map(|action_key| (action_key, action)));
        Ok(())
    };
    if let Some(base) = &end.checkpoint {
        base.read(folder, &["protocol", "metaData", "txn"], &mut keep)?;
    }
    for version in end.first_after_checkpoint()..=version {
        log_files::read_listed_commit(folder, version)?.into_iter().try_for_each(&mut keep)?;
    }
    // A later version of Delta's protocol has actions and members that would not be copied here.
    let metadata = match (newest.get(&ActionKey::Protocol), newest.get(&ActionKey::Metadata)) {
        (Some(protocol), Some(metadata)) if is_writable(&protocol["protocol"]) => &metadata["metaData"],
        _ => return Err(failure("the table has no protocol and metadata that Tidemark can write")),
    };
    let mut file = CheckpointFile::new(tombstones_expire_before(metadata))?;
    if let Some(base) = &end.checkpoint {
        base.read(folder, &["add", "remove"], |action| match action_key(&action) {
            Some(action_key) if !newest.contains_key(&action_key) => file.push(action),
            _ => Ok(()),
        })?;
    }
    newest.into_values().try_for_each(|action| file.push(action))?;
    let (contents, size) = file.finish()?;
    if folder.create(&log_files::checkpoint_name(version), contents).map_err(storage_error)? {
        let hint = json!({ "version": version, "size": size }).to_string();
        folder.put(log_files::LAST_CHECKPOINT, hint.into()).map_err(storage_error)?;
    }
    Ok(size)
}

/// What an action is about. It replaces any earlier action with the same key.
#[derive(PartialEq, Eq, Hash)]
enum ActionKey {
    Protocol,
    Metadata,
    Writer(String),
    File(String),
}

fn action_key(action: &Value) -> Option<ActionKey> {
    match action["txn"]["appId"].as_str() {
        Some(writer) => Some(ActionKey::Writer(writer.to_owned())),
        None if action["protocol"].is_object() => Some(ActionKey::Protocol),
        None if action["metaData"].is_object() => Some(ActionKey::Metadata),
        None => DataFile::of(action).map(|file| ActionKey::File(file.name)),
    }
}

/// The time before which a `remove` action is left out of a checkpoint. A vacuum spares a removed file only while
/// its `remove` is known, so none expires if the table's retention setting cannot be read.
fn tombstones_expire_before(metadata: &Value) -> EventTime {
    let retention = match metadata["configuration"]["delta.deletedFileRetentionDuration"].as_str() {
        Some(text) => text.to_lowercase().trim_start_matches("interval").parse().ok(),
        None => Some(TOMBSTONE_RETENTION),
    };
    // The tombstones also tell a copy that was frozen which batches the table has, so they last a week at least.
    retention.map_or(EventTime::MIN, |retention: Span| {
        tidemark_runtime::now() - retention.max(TOMBSTONE_RETENTION)
    })
}

fn failure(cause: impl ToString) -> SinkError {
    SinkError::Fatal(cause.to_string())
}

struct CheckpointFile {
    decoder: Decoder,
    writer: ArrowWriter<Vec<u8>>,
    waiting: Vec<Value>,
    actions: u64,
    expired_before: EventTime,
}

impl CheckpointFile {
    fn new(expired_before: EventTime) -> Result<Self, SinkError> {
        let schema = Arc::new(schema());
        let properties = WriterProperties::builder().set_compression(Compression::SNAPPY).build();
        Ok(Self {
            decoder: ReaderBuilder::new(Arc::clone(&schema)).build_decoder().map_err(failure)?,
            writer: ArrowWriter::try_new(Vec::new(), schema, Some(properties)).map_err(failure)?,
            waiting: Vec::new(),
            actions: 0,
            expired_before,
        })
    }

    fn push(&mut self, mut action: Value) -> Result<(), SinkError> {
        let removed_at = action["remove"]["deletionTimestamp"].as_i64().map(EventTime::from_millis);
        if removed_at.is_some_and(|time| time < self.expired_before) {
            return Ok(());
        }
        for kind in ["add", "remove"] {
            if action[kind].is_object() {
                action[kind]["dataChange"] = false.into();
            }
        }
        self.waiting.push(action);
        self.actions += 1;
        if self.waiting.len() < ROWS_AT_ONCE { Ok(()) } else { self.flush() }
    }

    fn flush(&mut self) -> Result<(), SinkError> {
        self.decoder.serialize(&std::mem::take(&mut self.waiting)).map_err(failure)?;
        self.decoder
            .flush()
            .map_err(failure)?
            .map_or(Ok(()), |rows| self.writer.write(&rows).map_err(failure))
    }

    fn finish(mut self) -> Result<(Vec<u8>, u64), SinkError> {
        self.flush()?;
        Ok((self.writer.into_inner().map_err(failure)?, self.actions))
    }
}

/// The actions of a table at writer version 2.
fn schema() -> Schema {
    let plain = |ty: DataType| move |name: &str| Field::new(name, ty.clone(), true);
    let [text, int, long, flag] =
        [DataType::Utf8, DataType::Int32, DataType::Int64, DataType::Boolean].map(plain);
    let group = |name: &str, members: Vec<Field>| Field::new_struct(name, members, true);
    let map = |name: &str| {
        Field::new_map(name, "key_value", text("key").with_nullable(false), text("value"), false, true)
    };
    let file = || vec![text("path"), map("partitionValues"), long("size"), flag("dataChange"), map("tags")];
    let metadata = vec![
        text("id"),
        text("name"),
        text("description"),
        group("format", vec![text("provider"), map("options")]),
        text("schemaString"),
        Field::new_list("partitionColumns", text("element"), true),
        map("configuration"),
        long("createdTime"),
    ];
    Schema::new(vec![
        group("txn", vec![text("appId"), long("version"), long("lastUpdated")]),
        group("add", [file(), vec![long("modificationTime"), text("stats")]].concat()),
        group("remove", [file(), vec![long("deletionTimestamp"), flag("extendedFileMetadata")]].concat()),
        group("metaData", metadata),
        group("protocol", vec![int("minReaderVersion"), int("minWriterVersion")]),
    ])
}
