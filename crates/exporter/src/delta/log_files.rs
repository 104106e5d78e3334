//! The files of a table's `_delta_log`: their names, and the actions in them.

use std::collections::BTreeMap;

use parquet::errors::ParquetError;
use parquet::file::reader::{FileReader, SerializedFileReader};
use parquet::record::{Field, Row};
use parquet::schema::types::{Type, TypePtr};
use serde_json::Value;
use tidemark_runtime::SinkError;
use tidemark_storage::{Entry, Folder};

use crate::files::storage::{read_whole, storage_error};

const LOG: &str = "_delta_log";
pub const LAST_CHECKPOINT: &str = "_delta_log/_last_checkpoint";

pub fn commit_name(version: u64) -> String {
    format!("{LOG}/{version:020}.json")
}

pub fn checkpoint_name(version: u64) -> String {
    format!("{LOG}/{version:020}.checkpoint.parquet")
}

/// The version of a file in the log, and the rest of its name.
fn version_of(name: &str) -> Option<(u64, &str)> {
    let (version, kind) = name.strip_prefix(LOG)?.strip_prefix('/')?.split_once('.')?;
    Some((version.parse().ok()?, kind))
}

pub fn damaged(folder: &dyn Folder, name: &str, cause: impl std::fmt::Display) -> SinkError {
    SinkError::Fatal(format!("{} is damaged: {cause}", folder.show(name)))
}

pub fn read_commit(folder: &dyn Folder, version: u64) -> Result<Option<Vec<Value>>, SinkError> {
    let name = commit_name(version);
    let Some(contents) = read_whole(folder, &name)? else { return Ok(None) };
    let actions =
        serde_json::Deserializer::from_slice(&contents).into_iter().collect::<Result<Vec<Value>, _>>();
    match actions.map_err(|error| damaged(folder, &name, error))? {
        actions if actions.is_empty() => Err(damaged(folder, &name, "it is empty")),
        actions => Ok(Some(actions)),
    }
}

/// A commit that was there at the last listing. Only one that a checkpoint covers may have been cleaned away.
pub fn read_listed_commit(folder: &dyn Folder, version: u64) -> Result<Vec<Value>, SinkError> {
    if let Some(actions) = read_commit(folder, version)? {
        return Ok(actions);
    }
    Err(match LogEnd::list(folder)?.checkpoint {
        Some(checkpoint) if checkpoint.version >= version => went_away(folder, &commit_name(version)),
        _ => damaged(folder, LOG, format!("commit {version} is missing, and no checkpoint covers it")),
    })
}

fn went_away(folder: &dyn Folder, name: &str) -> SinkError {
    SinkError::Transient(format!("{} went away", folder.show(name)))
}

/// The newest checkpoint, and how far the commits go.
#[derive(Default)]
pub struct LogEnd {
    pub checkpoint: Option<Checkpoint>,
    /// The version that the next commit gets.
    pub next: u64,
}

impl LogEnd {
    pub fn list(folder: &dyn Folder) -> Result<Self, SinkError> {
        // `_last_checkpoint` is only a hint at where to start: it may be missing, cut short or old.
        let hint =
            read_whole(folder, LAST_CHECKPOINT)?.and_then(|text| serde_json::from_slice::<Value>(&text).ok());
        if let Some(version) = hint.and_then(|hint| hint["version"].as_u64()) {
            let end =
                Self::of(folder.list_after(LOG, &format!("{LOG}/{version:020}")).map_err(storage_error)?);
            if end.checkpoint.is_some() {
                return Ok(end);
            }
        }
        folder.list(LOG).map(Self::of).map_err(storage_error)
    }

    fn of(files: Vec<Entry>) -> Self {
        let (mut next, mut checkpoints) = (0, BTreeMap::<_, Vec<String>>::new());
        for file in &files {
            let Some((version, kind)) = version_of(&file.name) else { continue };
            next = next.max(version + 1);
            let parts = match kind.split('.').collect::<Vec<_>>()[..] {
                ["checkpoint", "parquet"] => Some(1),
                ["checkpoint", _, parts, "parquet"] => parts.parse::<usize>().ok(),
                _ => None,
            };
            if let Some(parts) = parts {
                checkpoints.entry((version, parts)).or_default().push(file.name.clone());
            }
        }
        // A checkpoint in several parts may still be being written, and counts only once all are there.
        let whole = checkpoints.into_iter().rfind(|((_, parts), names)| names.len() == *parts);
        Self { checkpoint: whole.map(|((version, _), parts)| Checkpoint { version, parts }), next }
    }

    /// The first version that the checkpoint does not cover.
    pub fn first_after_checkpoint(&self) -> u64 {
        self.checkpoint.as_ref().map_or(0, |checkpoint| checkpoint.version + 1)
    }
}

pub struct Checkpoint {
    pub version: u64,
    parts: Vec<String>,
}

impl Checkpoint {
    /// Visits each action of these kinds, such as `txn`.
    pub fn read(
        &self,
        folder: &dyn Folder,
        kinds: &[&str],
        mut visit: impl FnMut(Value) -> Result<(), SinkError>,
    ) -> Result<(), SinkError> {
        for name in &self.parts {
            let unreadable = |error: ParquetError| damaged(folder, name, error);
            let contents = read_whole(folder, name)?.ok_or_else(|| went_away(folder, name))?;
            let reader = SerializedFileReader::new(bytes::Bytes::from(contents)).map_err(unreadable)?;
            let projection =
                project(reader.metadata().file_metadata().schema(), kinds).map_err(unreadable)?;
            for row in reader.get_row_iter(Some(projection)).map_err(unreadable)? {
                let action = object(&row.map_err(unreadable)?);
                if kinds.iter().any(|kind| action[kind].is_object()) {
                    visit(action)?;
                }
            }
        }
        Ok(())
    }
}

/// Leaves out `stats_parsed` and its like, which repeat other members in the table's own types.
fn project(schema: &Type, kinds: &[&str]) -> Result<Type, ParquetError> {
    let trim = |kind: &TypePtr| {
        let members = kind.get_fields().iter().filter(|member| !member.name().ends_with("_parsed"));
        let group = Type::group_type_builder(kind.name()).with_repetition(kind.get_basic_info().repetition());
        group.with_fields(members.cloned().collect()).build().map(TypePtr::new)
    };
    let kept = schema.get_fields().iter().filter(|kind| kinds.contains(&kind.name()) && kind.is_group());
    Type::group_type_builder(schema.name()).with_fields(kept.map(trim).collect::<Result<_, _>>()?).build()
}

fn object(row: &Row) -> Value {
    let members = row.get_column_iter().filter(|(_, field)| !matches!(field, Field::Null));
    members.map(|(name, field)| (name.clone(), json(field))).collect()
}

fn json(field: &Field) -> Value {
    match field {
        Field::Str(text) => text.as_str().into(),
        Field::Bool(flag) => (*flag).into(),
        Field::Int(number) => (*number).into(),
        Field::Long(number) => (*number).into(),
        Field::Group(row) => object(row),
        Field::ListInternal(list) => list.elements().iter().map(json).collect(),
        Field::MapInternal(map) => {
            let name = |key| json(key).as_str().unwrap_or_default().to_owned();
            map.entries().iter().map(|(key, value)| (name(key), json(value))).collect()
        }
        _ => Value::Null,
    }
}
