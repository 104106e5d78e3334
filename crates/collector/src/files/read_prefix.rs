//! Tells the new records of a file from those that were read before, without storing the records.

use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64_with_seed;

/// The records that have been read from the start of a file: their count, and hashes by which they are recognised.
/// Each hash is chained over the records that its name says.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct ReadPrefix {
    pub records: u64,
    first: u64,
    all_but_last: u64,
    all: u64,
}

/// What a record is, going by what was read of a file of the same name before.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RecordStatus {
    New,
    Known,
    /// This is the last record that was read before, and it has changed. So it was only half written then.
    Completed,
    /// A record before the last one read has changed. Nothing tells which records are new.
    Edited,
}

/// Compares a file, record by record, with the prefix that was read of it earlier.
pub struct PrefixMatcher {
    earlier: ReadPrefix,
    now: ReadPrefix,
    /// The file has the size and the time that it had then.
    is_unchanged: bool,
    /// The file is unchanged and yet its first record differs, so records are known by their position alone.
    is_respelled: bool,
}

impl PrefixMatcher {
    pub fn new(earlier: ReadPrefix) -> Self {
        Self { earlier, now: ReadPrefix::default(), is_unchanged: false, is_respelled: false }
    }

    /// For a file that is as it was. Its records may still be spelled otherwise, as after an edit of `timezone`.
    pub fn of_unchanged(earlier: ReadPrefix) -> Self {
        Self { is_unchanged: true, ..Self::new(earlier) }
    }

    pub fn next(&mut self, raw: &[u8]) -> RecordStatus {
        let ReadPrefix { records, first, all, .. } = self.now;
        let hash = xxh3_64_with_seed(raw, all);
        let first = if records == 0 { hash } else { first };
        if first != self.earlier.first && self.is_unchanged {
            self.is_respelled = true;
        } else if first != self.earlier.first {
            // Another file has taken the name.
            self.earlier = ReadPrefix::default();
        }
        let last = records + 1 == self.earlier.records && !self.is_respelled;
        if last && all != self.earlier.all_but_last {
            return RecordStatus::Edited;
        }
        self.now = ReadPrefix { records: records + 1, first, all_but_last: all, all: hash };
        match records < self.earlier.records {
            true if last && hash != self.earlier.all => RecordStatus::Completed,
            true => RecordStatus::Known,
            false => RecordStatus::New,
        }
    }

    /// Whether records that were read before have yet to come.
    pub fn is_behind(&self) -> bool {
        self.now.records < self.earlier.records
    }

    pub fn prefix(&self) -> ReadPrefix {
        if self.is_behind() { self.earlier } else { self.now }
    }
}

#[cfg(test)]
mod tests {
    use super::RecordStatus::*;
    use super::*;
    use crate::files::offsets::{FileOffset, State};

    fn matcher(earlier: ReadPrefix, file: &str) -> (Vec<RecordStatus>, PrefixMatcher) {
        let mut matcher = PrefixMatcher::new(earlier);
        (file.split(' ').map(|raw| matcher.next(raw.as_bytes())).collect(), matcher)
    }

    #[test]
    fn a_changed_file_is_grown_replaced_or_edited() {
        let earlier = matcher(ReadPrefix::default(), "a b c").1.prefix();
        assert_eq!(matcher(earlier, "a b c d").0, [Known, Known, Known, New]);
        assert_eq!(matcher(earlier, "a b cc d").0, [Known, Known, Completed, New]);
        assert_eq!(matcher(earlier, "x b").0, [New, New]);
        for (file, last) in [("a x c", Edited), ("a b", Known)] {
            let (verdicts, matcher) = matcher(earlier, file);
            assert_eq!(
                (verdicts.last(), matcher.is_behind(), matcher.prefix()),
                (Some(&last), true, earlier)
            );
        }
    }

    #[test]
    fn an_unchanged_file_goes_on_where_it_was_however_its_records_are_spelled_now() {
        let mut resumed = PrefixMatcher::of_unchanged(matcher(ReadPrefix::default(), "a b").1.prefix());
        assert_eq!(["A", "B", "C"].map(|raw| resumed.next(raw.as_bytes())), [Known, Known, New]);
        assert_eq!(matcher(resumed.prefix(), "A B C D").0, [Known, Known, Known, New]);
    }

    #[test]
    fn the_first_release_s_entries_still_open() {
        let stored = r#"{"version":{"bytes":4,"modified":1745159575000000},"state":"done","read":{"records":1,"first":16629034431890738719,"all_but_last":0,"all":16629034431890738719}}"#;
        let entry: FileOffset = serde_json::from_str(stored).unwrap();
        assert_eq!((entry.state, matcher(entry.read, "a b").0), (State::Done, vec![Known, New]));
    }
}
