//! Reads files into Kafka transactions. After a failure the reader is dropped, and a new one loads the offsets.

use std::io;

use tidemark_engine::log::Outcome;
use tidemark_engine::topics::JobTopics;
use tidemark_formats::{FileReader, Record};
use tidemark_kafka::{Transactor, is_throttled};
use tidemark_pipeline::WhenDone;
use tidemark_runtime::{Failure, TaskContext, now};

use super::offsets::{FileOffset, FileOffsets, State};
use super::read_prefix::{PrefixMatcher, RecordStatus};
use super::source::{File, FileSource};
use crate::pending::PendingRecords;

const EDITED: &str = "was edited after it was collected, so its new records cannot be told from the old; \
                      put the new ones in a file of another name";
const COMPLETED: &str = "this record was only half written when its file was first collected";

pub struct TransactionalReader<'a> {
    pub offsets: FileOffsets,
    transactor: Transactor,
    folder: &'a dyn FileSource,
    pending: &'a mut PendingRecords,
    context: &'a TaskContext,
}

/// Why a file was not read to its end.
enum Interruption {
    Kafka(Failure),
    /// Another try may succeed.
    Unreadable(String),
    Refused(String),
    Stopped,
}

impl From<tidemark_formats::FileError> for Interruption {
    fn from(error: tidemark_formats::FileError) -> Self {
        if error.is_io() { Self::Unreadable(error.to_string()) } else { Self::Refused(error.to_string()) }
    }
}

impl<'a> TransactionalReader<'a> {
    pub fn begin(
        topics: &JobTopics,
        folder: &'a dyn FileSource,
        pending: &'a mut PendingRecords,
        context: &'a TaskContext,
    ) -> Result<Self, Failure> {
        pending.clear();
        // All copies share one transactional id. Taking it fences the others, so none can change the offsets once
        // they are loaded.
        let transactor = Transactor::new(context.cluster.settings(), &topics.prefix)?;
        pending.load_topic_limits(transactor.publisher())?;
        let offsets = FileOffsets::load(&context.cluster, &topics.offsets)?;
        Ok(Self { offsets, transactor, folder, pending, context })
    }

    pub fn commit(&mut self) -> Result<(), Failure> {
        if self.offsets.is_saved() {
            return Ok(());
        }
        let (began, bytes) = (now(), self.pending.bytes());
        let outcome = self.transactor.transact(|transaction| {
            self.pending.send(transaction)?;
            self.offsets.save(transaction)
        });
        if outcome != Ok(Outcome::Committed) {
            self.pending.budget.failed(bytes, now() - began, now());
            return Err(match outcome {
                Err(fatal @ Failure::Fatal(_)) => fatal,
                _ if is_throttled() => {
                    Failure::Transient("a transaction failed while the broker throttles this client".into())
                }
                _ => outcome.err().unwrap_or(Failure::Transient("a transaction was aborted".into())),
            });
        }
        self.pending.budget.committed(bytes, now() - began, now());
        self.context.report.count(&self.pending.clear());
        Ok(())
    }

    /// Reads what is new in a file. The inner error says why it has to be tried again.
    pub fn collect(&mut self, file: &File, when_done: &WhenDone) -> Result<Result<(), String>, Failure> {
        let address = self.folder.address(&file.name);
        let mut matcher = match self.offsets.get(&file.name) {
            Some(entry) if entry.version == file.version => PrefixMatcher::of_unchanged(entry.read),
            entry => PrefixMatcher::new(entry.map(|entry| entry.read).unwrap_or_default()),
        };
        let state = match self.read(file, &address, &mut matcher) {
            Ok(Some(line)) if *when_done == WhenDone::Delete => {
                tracing::warn!(
                    "{address}: is not deleted, since its record at line {line} is too long for Kafka"
                );
                State::Refused
            }
            Ok(_) => {
                tracing::info!(file = address, records = matcher.prefix().records, "read");
                State::Done
            }
            Err(Interruption::Refused(reason)) => {
                tracing::warn!("{reason}");
                self.pending.reject(&address, 0, b"", reason);
                State::Refused
            }
            Err(Interruption::Stopped) => return Ok(Ok(())),
            Err(Interruption::Unreadable(reason)) => return Ok(Err(reason)),
            Err(Interruption::Kafka(failure)) => return Err(failure),
        };
        self.set_offset(file, state, &matcher).map(Ok)
    }

    /// Reads the file, and gives the line of its first record that is too long for Kafka, if any. The file may be
    /// the only whole copy of that record, so it must not be deleted.
    fn read(
        &mut self,
        file: &File,
        address: &str,
        matcher: &mut PrefixMatcher,
    ) -> Result<Option<u64>, Interruption> {
        let unopened = |error: io::Error| {
            let reason = format!("{address}: cannot be opened: {error}");
            if error.kind() == io::ErrorKind::InvalidFilename {
                Interruption::Refused(reason)
            } else {
                Interruption::Unreadable(reason)
            }
        };
        let edited = || Interruption::Refused(format!("{address}: {EDITED}"));
        let open = || self.folder.open(&file.name);
        let mut reader =
            FileReader::open_verified(open().map_err(unopened)?, open, address, self.pending.spec())?;
        let mut too_long = None;
        while let Some(chunk) = reader.next_chunk()? {
            if self.context.stop.is_requested() {
                return Err(Interruption::Stopped);
            }
            for record in chunk.records() {
                too_long = too_long.or(self.is_too_long(&record).then_some(record.line));
                match matcher.next(record.raw) {
                    RecordStatus::New => self.pending.add(address, record),
                    RecordStatus::Known => {}
                    RecordStatus::Completed => {
                        self.pending.reject(address, record.line, record.raw, COMPLETED.into())
                    }
                    RecordStatus::Edited => return Err(edited()),
                }
                if self.pending.is_full() {
                    self.set_offset(file, State::Begun, matcher).map_err(Interruption::Kafka)?;
                }
            }
            self.set_offset(file, State::Begun, matcher).map_err(Interruption::Kafka)?;
        }
        if matcher.is_behind() { Err(edited()) } else { Ok(too_long) }
    }

    fn is_too_long(&self, record: &Record<'_>) -> bool {
        record.is_cut() || record.json.unwrap_or(record.raw).len() > self.pending.max_record_bytes
    }

    /// Moves the file's offset past the pending records, and commits if there are enough. A commit before that move
    /// would have the records read twice.
    fn set_offset(&mut self, file: &File, state: State, matcher: &PrefixMatcher) -> Result<(), Failure> {
        self.offsets
            .set(&file.name, Some(FileOffset { version: file.version, state, read: matcher.prefix() }));
        if self.pending.is_full() { self.commit() } else { Ok(()) }
    }
}
