//! What has been read of each file. It lives in Kafka and changes in the same transactions as the records.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};
use tidemark_runtime::Failure;
use tidemark_runtime::kafka::{Cluster, Publisher};
use tidemark_runtime::records::{Outgoing, Partition};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::folder::Version;

/// Starts a file's key. A later format takes another word.
const KEY_PREFIX: &str = "file/";

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum State {
    Begun,
    Done,
    /// It has been reported, and is left alone until it changes.
    Refused,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Entry {
    pub version: Version,
    pub state: State,
    pub read: Trail,
}

/// The first records of a file, as a count and hashes by which they are known again.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Trail {
    pub records: u64,
    first: u64,
    all_but_last: u64,
    all: u64,
}

/// What a record is, going by what was read of a file of the same name before.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    New,
    Known,
    /// The last one that was read has changed, so it was only half written then.
    Completed,
    /// Something before that has changed. Nothing tells which records are new.
    Edited,
}

/// Compares a file, record by record, with its earlier trail.
pub struct Retrace {
    earlier: Trail,
    now: Trail,
    /// The file has the size and the time that it had then.
    is_unchanged: bool,
    /// It is unchanged and yet its first record differs, so records are known by their place alone.
    is_respelled: bool,
}

impl Retrace {
    pub fn new(earlier: Trail) -> Self {
        Self { earlier, now: Trail::default(), is_unchanged: false, is_respelled: false }
    }

    /// For a file that is as it was. Its records may still be spelled otherwise, as after an edit of `timezone`.
    pub fn of_unchanged(earlier: Trail) -> Self {
        Self { is_unchanged: true, ..Self::new(earlier) }
    }

    pub fn next(&mut self, raw: &[u8]) -> Verdict {
        let Trail { records, first, all, .. } = self.now;
        let hash = xxh3_64_with_seed(raw, all);
        let first = if records == 0 { hash } else { first };
        if first != self.earlier.first && self.is_unchanged {
            self.is_respelled = true;
        } else if first != self.earlier.first {
            // Another file has taken the name.
            self.earlier = Trail::default();
        }
        let last = records + 1 == self.earlier.records && !self.is_respelled;
        if last && all != self.earlier.all_but_last {
            return Verdict::Edited;
        }
        self.now = Trail { records: records + 1, first, all_but_last: all, all: hash };
        match records < self.earlier.records {
            true if last && hash != self.earlier.all => Verdict::Completed,
            true => Verdict::Known,
            false => Verdict::New,
        }
    }

    /// Whether records that were read before have yet to come.
    pub fn is_behind(&self) -> bool {
        self.now.records < self.earlier.records
    }

    pub fn trail(&self) -> Trail {
        if self.is_behind() { self.earlier } else { self.now }
    }
}

pub struct Ledger {
    topic: String,
    entries: BTreeMap<String, Entry>,
    unsaved: BTreeSet<String>,
}

impl Ledger {
    pub fn load(cluster: &Cluster, topic: &str) -> Result<Self, Failure> {
        let entry = |(key, value): (Vec<u8>, Vec<u8>)| {
            let name = str::from_utf8(&key).ok()?.strip_prefix(KEY_PREFIX)?.to_owned();
            Some((name, serde_json::from_slice(&value).ok()?))
        };
        let entries = cluster.table(&Partition::new(topic, 0))?.into_iter().map(entry).collect::<Option<_>>();
        let foreign = || Failure::Fatal(format!("topic {topic} has a record that this release cannot read"));
        Ok(Self { topic: topic.to_owned(), entries: entries.ok_or_else(foreign)?, unsaved: BTreeSet::new() })
    }

    pub fn get(&self, name: &str) -> Option<&Entry> {
        self.entries.get(name)
    }

    pub fn names(&self) -> impl Iterator<Item = &String> {
        self.entries.keys()
    }

    /// `None` forgets the file.
    pub fn set(&mut self, name: &str, entry: Option<Entry>) {
        match entry {
            Some(entry) => self.entries.insert(name.to_owned(), entry),
            None => self.entries.remove(name),
        };
        self.unsaved.insert(name.to_owned());
    }

    pub fn is_saved(&self) -> bool {
        self.unsaved.is_empty()
    }

    /// Sends what has changed. If its transaction then fails, the ledger must be loaded again.
    pub fn save(&mut self, publisher: &Publisher) -> Result<(), Failure> {
        std::mem::take(&mut self.unsaved).iter().try_for_each(|name| {
            let key = format!("{KEY_PREFIX}{name}");
            let value = self.entries.get(name).map(|entry| serde_json::json!(entry).to_string());
            let (key, value) = (Some(key.as_bytes()), value.as_ref().map(String::as_bytes));
            publisher.send(&self.topic, Outgoing { partition: Some(0), key, value, stamp: None })
        })
    }
}

#[cfg(test)]
mod tests {
    use super::Verdict::*;
    use super::*;

    fn retrace(earlier: Trail, file: &str) -> (Vec<Verdict>, Retrace) {
        let mut retrace = Retrace::new(earlier);
        (file.split(' ').map(|raw| retrace.next(raw.as_bytes())).collect(), retrace)
    }

    #[test]
    fn a_changed_file_is_grown_replaced_or_edited() {
        let earlier = retrace(Trail::default(), "a b c").1.trail();
        assert_eq!(retrace(earlier, "a b c d").0, [Known, Known, Known, New]);
        assert_eq!(retrace(earlier, "a b cc d").0, [Known, Known, Completed, New]);
        assert_eq!(retrace(earlier, "x b").0, [New, New]);
        for (file, last) in [("a x c", Edited), ("a b", Known)] {
            let (verdicts, retrace) = retrace(earlier, file);
            assert_eq!((verdicts.last(), retrace.is_behind(), retrace.trail()), (Some(&last), true, earlier));
        }
    }

    #[test]
    fn an_unchanged_file_goes_on_where_it_was_however_its_records_are_spelled_now() {
        let mut resumed = Retrace::of_unchanged(retrace(Trail::default(), "a b").1.trail());
        assert_eq!(["A", "B", "C"].map(|raw| resumed.next(raw.as_bytes())), [Known, Known, New]);
        assert_eq!(retrace(resumed.trail(), "A B C D").0, [Known, Known, Known, New]);
    }

    #[test]
    fn the_first_release_s_entries_still_open() {
        let stored = r#"{"version":{"bytes":4,"modified":1745159575000000},"state":"done","read":{"records":1,"first":16629034431890738719,"all_but_last":0,"all":16629034431890738719}}"#;
        let entry: Entry = serde_json::from_str(stored).unwrap();
        assert_eq!((entry.state, retrace(entry.read, "a b").0), (State::Done, vec![Known, New]));
    }
}
