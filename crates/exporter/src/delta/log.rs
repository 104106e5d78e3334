//! What a writer must know of a table, read from the end of its log only as far back as a question needs, and
//! never past the last checkpoint.

use std::collections::HashMap;

use serde_json::Value;
use tidemark_runtime::SinkError;
use tidemark_storage::Folder;

use super::log_files::{self, LogEnd};
use crate::files::storage::storage_error;

/// The newest action of each kind in the commits that have been read.
#[derive(Default)]
pub struct Latest {
    pub protocol: Option<Value>,
    pub metadata: Option<Value>,
    /// The digest of the layout that Tidemark noted in a commit of its own.
    pub layout: Option<String>,
    /// The version in each writer's `txn` action.
    pub offsets: HashMap<String, i64>,
}

impl Latest {
    /// `is_newer` says whether the action comes after all that have been added, or before them.
    fn add(&mut self, action: &Value, is_newer: bool) {
        fn set<T>(slot: &mut Option<T>, found: Option<T>, is_newer: bool) {
            *slot = if is_newer { found.or(slot.take()) } else { slot.take().or(found) };
        }
        let of_kind = |kind: &str| Some(&action[kind]).filter(|it| it.is_object()).cloned();
        set(&mut self.protocol, of_kind("protocol"), is_newer);
        set(&mut self.metadata, of_kind("metaData"), is_newer);
        set(
            &mut self.layout,
            action["commitInfo"]["tidemark"]["layout"].as_str().map(str::to_owned),
            is_newer,
        );
        if let (Some(writer), Some(offset)) =
            (action["txn"]["appId"].as_str(), action["txn"]["version"].as_i64())
            && (is_newer || !self.offsets.contains_key(writer))
        {
            self.offsets.insert(writer.to_owned(), offset);
        }
    }
}

#[derive(Default)]
pub struct Log {
    end: LogEnd,
    /// `latest` is of the commits from this version on.
    read_from: u64,
    latest: Latest,
}

impl Log {
    /// The version that the next commit gets.
    pub fn next(&self) -> u64 {
        self.end.next
    }

    /// The first version that no checkpoint covered when the log was listed.
    pub fn first_after_checkpoint(&self) -> u64 {
        self.end.first_after_checkpoint()
    }

    /// Catches up with other writers.
    pub fn refresh(&mut self, folder: &dyn Folder) -> Result<(), SinkError> {
        // If the last known commit has been cleaned away, the next ones may have been too.
        let last = self.next().checked_sub(1).map(|version| folder.find(&log_files::commit_name(version)));
        if last.transpose().map_err(storage_error)?.flatten().is_none() {
            let end = LogEnd::list(folder)?;
            *self = Self { read_from: end.next, end, latest: Latest::default() };
        }
        while let Some(actions) = log_files::read_commit(folder, self.next())? {
            self.advance(&actions);
        }
        Ok(())
    }

    fn advance(&mut self, actions: &[Value]) {
        actions.iter().for_each(|action| self.latest.add(action, true));
        self.end.next += 1;
    }

    /// Reads older commits until `is_enough` holds, or the whole table is known. None is read twice.
    pub fn read_back(
        &mut self,
        folder: &dyn Folder,
        is_enough: impl Fn(&Latest) -> bool,
    ) -> Result<&Latest, SinkError> {
        while self.read_from > 0 && !is_enough(&self.latest) {
            match &self.end.checkpoint {
                Some(checkpoint) if checkpoint.version + 1 == self.read_from => {
                    checkpoint.read(folder, &["protocol", "metaData", "txn"], |action| {
                        self.latest.add(&action, false);
                        Ok(())
                    })?;
                    self.read_from = 0;
                }
                _ => {
                    let actions = log_files::read_listed_commit(folder, self.read_from - 1)?;
                    actions.iter().for_each(|action| self.latest.add(action, false));
                    self.read_from -= 1;
                }
            }
        }
        Ok(&self.latest)
    }

    /// Writes the next commit. Gives false if another writer took that version.
    pub fn append(&mut self, folder: &dyn Folder, actions: &[Value]) -> Result<bool, SinkError> {
        let lines: String = actions.iter().map(|action| format!("{action}\n")).collect();
        let is_ours =
            folder.create(&log_files::commit_name(self.next()), lines.into()).map_err(storage_error)?;
        if is_ours {
            self.advance(actions);
        }
        Ok(is_ours)
    }
}

/// A data file that the table has, or had until a compaction.
pub struct DataFile {
    pub name: String,
    pub bytes: Option<u64>,
}

impl DataFile {
    /// The file of an `add` or a `remove` action, whose path is a URI.
    pub fn of(action: &Value) -> Option<Self> {
        let file = [&action["add"], &action["remove"]].into_iter().find(|file| file.is_object())?;
        let name =
            percent_encoding::percent_decode_str(file["path"].as_str()?).decode_utf8_lossy().into_owned();
        Some(Self { name, bytes: file["size"].as_u64() })
    }
}

/// The files whose names are `wanted`, from the newest commit that has any, or else from the last checkpoint.
pub fn find_files(folder: &dyn Folder, wanted: impl Fn(&str) -> bool) -> Result<Vec<DataFile>, SinkError> {
    let (end, mut found) = (LogEnd::list(folder)?, Vec::new());
    let pick = |action: &Value| DataFile::of(action).filter(|file| wanted(&file.name));
    for version in (end.first_after_checkpoint()..end.next).rev() {
        found.extend(log_files::read_listed_commit(folder, version)?.iter().filter_map(pick));
        if !found.is_empty() {
            return Ok(found);
        }
    }
    if let Some(checkpoint) = end.checkpoint {
        checkpoint.read(folder, &["add", "remove"], |action| {
            found.extend(pick(&action));
            Ok(())
        })?;
    }
    Ok(found)
}
