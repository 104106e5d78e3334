//! A table's `_delta_log`, read from its end only as far back as a question needs.

use std::collections::BTreeMap;
use std::io::Read;

use parquet::errors::ParquetError;
use parquet::file::reader::{FileReader, SerializedFileReader};
use parquet::record::{Field, Row};
use serde_json::Value;
use tidemark_runtime::SinkError;
use tidemark_storage::Folder;

use crate::files::storage_error;

const LOG: &str = "_delta_log";
/// How many of the newest commits stay in memory.
const CACHED: usize = 1000;
/// The actions that matter to a writer that only appends.
const KEPT: [&str; 4] = ["commitInfo", "txn", "metaData", "protocol"];

/// One version's actions, or all that a checkpoint holds.
pub struct Commit(Vec<Value>);

impl Commit {
    fn new(actions: impl IntoIterator<Item = Value>) -> Self {
        Self(actions.into_iter().filter(|action| KEPT.iter().any(|kind| action[kind].is_object())).collect())
    }

    pub fn actions(&self, kind: &str) -> impl Iterator<Item = &Value> {
        self.0.iter().map(move |action| &action[kind]).filter(|action| action.is_object())
    }

    /// What Tidemark noted in a commit of its own.
    pub fn note(&self, name: &str) -> Option<&str> {
        self.actions("commitInfo").next()?["tidemark"][name].as_str()
    }
}

#[derive(Default)]
pub struct Log {
    /// The version that the next commit gets.
    next: u64,
    cache: BTreeMap<u64, Commit>,
}

fn name_of(version: u64) -> String {
    format!("{LOG}/{version:020}.json")
}

/// The version of a file in the log, and the rest of its name.
fn version_of(name: &str) -> Option<(u64, &str)> {
    let (version, kind) = name.strip_prefix(LOG)?.strip_prefix('/')?.split_once('.')?;
    Some((version.parse().ok()?, kind))
}

fn fetch(folder: &dyn Folder, name: &str) -> Result<Option<Vec<u8>>, SinkError> {
    let Some(mut file) = folder.read(name).map_err(storage_error)? else { return Ok(None) };
    let mut contents = Vec::new();
    let cut = |error| SinkError::Transient(format!("cannot read {}: {error}", folder.show(name)));
    file.read_to_end(&mut contents).map(|_| Some(contents)).map_err(cut)
}

fn damaged(folder: &dyn Folder, name: &str, cause: impl std::fmt::Display) -> SinkError {
    SinkError::Fatal(format!("{} is damaged: {cause}", folder.show(name)))
}

fn read_commit(folder: &dyn Folder, version: u64) -> Result<Option<Commit>, SinkError> {
    let name = name_of(version);
    let Some(contents) = fetch(folder, &name)? else { return Ok(None) };
    let actions =
        serde_json::Deserializer::from_slice(&contents).into_iter().collect::<Result<Vec<Value>, _>>();
    Ok(Some(Commit::new(actions.map_err(|error| damaged(folder, &name, error))?)))
}

impl Log {
    pub fn is_empty(&self) -> bool {
        self.next == 0
    }

    /// Catches up with other writers.
    pub fn refresh(&mut self, folder: &dyn Folder) -> Result<(), SinkError> {
        // If the last known commit has been cleaned away, the next ones may have been too.
        if self.is_empty() || read_commit(folder, self.next - 1)?.is_none() {
            let files = folder.list(LOG).map_err(storage_error)?;
            let newest =
                files.iter().filter_map(|file| version_of(&file.name)).map(|(version, _)| version).max();
            *self = Self { next: newest.map_or(0, |version| version + 1), cache: BTreeMap::new() };
        }
        while let Some(commit) = read_commit(folder, self.next)? {
            self.remember(self.next, commit);
        }
        Ok(())
    }

    fn remember(&mut self, version: u64, commit: Commit) {
        self.next = self.next.max(version + 1);
        self.cache.insert(version, commit);
        if self.cache.len() > CACHED {
            self.cache.pop_first();
        }
    }

    /// The first answer from the newest commit backwards. Where the log has been cleaned, its checkpoint answers.
    pub fn search<T>(
        &mut self,
        folder: &dyn Folder,
        mut ask: impl FnMut(&Commit) -> Option<T>,
    ) -> Result<Option<T>, SinkError> {
        for version in (0..self.next).rev() {
            let answer = match self.cache.get(&version) {
                Some(commit) => ask(commit),
                None => {
                    let Some(commit) = read_commit(folder, version)? else {
                        return Ok(ask(&checkpoint(folder)?));
                    };
                    let answer = ask(&commit);
                    self.remember(version, commit);
                    answer
                }
            };
            if answer.is_some() {
                return Ok(answer);
            }
        }
        Ok(None)
    }

    /// False if another writer took the version.
    pub fn append(&mut self, folder: &dyn Folder, actions: Vec<Value>) -> Result<bool, SinkError> {
        let lines: String = actions.iter().map(|action| format!("{action}\n")).collect();
        let is_ours = folder.create(&name_of(self.next), lines.into()).map_err(storage_error)?;
        if is_ours {
            self.remember(self.next, Commit::new(actions));
        }
        Ok(is_ours)
    }
}

/// The newest checkpoint, which may have several parts.
fn checkpoint(folder: &dyn Folder) -> Result<Commit, SinkError> {
    let files = folder.list(LOG).map_err(storage_error)?;
    let is_part = |(_, kind): &(u64, &str)| kind.starts_with("checkpoint.") && kind.ends_with("parquet");
    let version = |name| version_of(name).filter(is_part).map(|(version, _)| version);
    let newest = files.iter().filter_map(|file| version(&file.name)).max();
    let newest =
        newest.ok_or_else(|| damaged(folder, LOG, "commits are missing, and it has no checkpoint"))?;
    let mut actions = Vec::new();
    for file in files.iter().filter(|file| version(&file.name) == Some(newest)) {
        let moved = || SinkError::Transient(format!("{} went away", folder.show(&file.name)));
        let contents = fetch(folder, &file.name)?.ok_or_else(moved)?;
        actions.extend(checkpoint_part(contents).map_err(|error| damaged(folder, &file.name, error))?);
    }
    Ok(Commit::new(actions))
}

fn checkpoint_part(contents: Vec<u8>) -> Result<Vec<Value>, ParquetError> {
    let reader = SerializedFileReader::new(bytes::Bytes::from(contents))?;
    let schema = reader.metadata().file_metadata().schema();
    let kept = schema.get_fields().iter().filter(|field| KEPT.contains(&field.name())).cloned().collect();
    let projection =
        parquet::schema::types::Type::group_type_builder(schema.name()).with_fields(kept).build()?;
    let actions = reader.get_row_iter(Some(projection))?.map(|row| row.map(|row| object(&row)));
    actions.filter(|action| !matches!(action, Ok(Value::Object(members)) if members.is_empty())).collect()
}

fn object(row: &Row) -> Value {
    let members = row.get_column_iter().filter(|(_, field)| !matches!(field, Field::Null));
    members.map(|(name, field)| (name.clone(), json(field))).collect()
}

fn json(field: &Field) -> Value {
    match field {
        Field::Str(text) => text.as_str().into(),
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
