//! How far each file has been read. It is kept in the job's `offsets` topic, and changes in the same transactions
//! as the records.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};
use tidemark_engine::records::{Outgoing, Partition};
use tidemark_kafka::{Cluster, Publisher};
use tidemark_runtime::Failure;

use super::read_prefix::ReadPrefix;
use super::source::Version;

/// A record's key is this and the file's name. A later format must take another prefix.
const KEY_PREFIX: &str = "file/";

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum State {
    Begun,
    Done,
    /// The file's fault has been reported, and it is left alone until it changes.
    Refused,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct FileOffset {
    pub version: Version,
    pub state: State,
    pub read: ReadPrefix,
}

pub struct FileOffsets {
    topic: String,
    entries: BTreeMap<String, FileOffset>,
    unsaved: BTreeSet<String>,
}

impl FileOffsets {
    pub fn load(cluster: &Cluster, topic: &str) -> Result<Self, Failure> {
        let entry = |(key, value): (Vec<u8>, Vec<u8>)| {
            let name = str::from_utf8(&key).ok()?.strip_prefix(KEY_PREFIX)?.to_owned();
            Some((name, serde_json::from_slice(&value).ok()?))
        };
        let entries = cluster.table(&Partition::new(topic, 0))?.into_iter().map(entry).collect::<Option<_>>();
        let foreign = || Failure::Fatal(format!("topic {topic} has a record that this release cannot read"));
        Ok(Self { topic: topic.to_owned(), entries: entries.ok_or_else(foreign)?, unsaved: BTreeSet::new() })
    }

    pub fn get(&self, name: &str) -> Option<&FileOffset> {
        self.entries.get(name)
    }

    pub fn names(&self) -> impl Iterator<Item = &String> {
        self.entries.keys()
    }

    /// `None` forgets the file.
    pub fn set(&mut self, name: &str, entry: Option<FileOffset>) {
        match entry {
            Some(entry) => self.entries.insert(name.to_owned(), entry),
            None => self.entries.remove(name),
        };
        self.unsaved.insert(name.to_owned());
    }

    pub fn is_saved(&self) -> bool {
        self.unsaved.is_empty()
    }

    /// Sends the offsets that have changed. If the transaction then fails, all must be loaded again.
    pub fn save(&mut self, publisher: &Publisher) -> Result<(), Failure> {
        std::mem::take(&mut self.unsaved).iter().try_for_each(|name| {
            let key = format!("{KEY_PREFIX}{name}");
            let value = self.entries.get(name).map(|entry| serde_json::json!(entry).to_string());
            let (key, value) = (Some(key.as_bytes()), value.as_ref().map(String::as_bytes));
            publisher.send(&self.topic, Outgoing { partition: Some(0), key, value, stamp: None })
        })
    }
}
