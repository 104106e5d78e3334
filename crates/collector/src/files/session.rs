//! Reading files into transactions, for as long as nothing fails.

use std::io;

use tidemark_formats::{FileReader, Record};
use tidemark_pipeline::WhenDone;
use tidemark_runtime::kafka::{Outcome, Transactor, is_throttled};
use tidemark_runtime::topics::JobTopics;
use tidemark_runtime::{Failure, TaskContext, now};

use super::folder::{File, Folder};
use super::ledger::{Entry, Ledger, Retrace, State, Verdict};
use crate::Outbox;

const EDITED: &str = "was edited after it was collected, so its new records cannot be told from the old; \
                      put the new ones in a file of another name";
const COMPLETED: &str = "this record was only half written when its file was first collected";

pub struct Session<'a> {
    pub ledger: Ledger,
    transactor: Transactor,
    folder: &'a dyn Folder,
    outbox: &'a mut Outbox,
    context: &'a TaskContext,
}

/// Why a file was not read to its end.
enum Halt {
    Kafka(Failure),
    /// Another try may succeed.
    Unreadable(String),
    Refused(String),
    Stopped,
}

impl From<tidemark_formats::FileError> for Halt {
    fn from(error: tidemark_formats::FileError) -> Self {
        if error.is_io() { Self::Unreadable(error.to_string()) } else { Self::Refused(error.to_string()) }
    }
}

impl<'a> Session<'a> {
    pub fn begin(
        topics: &JobTopics,
        folder: &'a dyn Folder,
        outbox: &'a mut Outbox,
        context: &'a TaskContext,
    ) -> Result<Self, Failure> {
        outbox.clear();
        // All copies share one id. Taking it fences the others first, so the ledger stays true once loaded.
        let transactor = Transactor::new(context.cluster.settings(), &topics.prefix)?;
        outbox.fit(transactor.publisher())?;
        let ledger = Ledger::load(&context.cluster, &topics.offsets)?;
        Ok(Self { ledger, transactor, folder, outbox, context })
    }

    pub fn commit(&mut self) -> Result<(), Failure> {
        if self.ledger.is_saved() {
            return Ok(());
        }
        let (began, bytes) = (now(), self.outbox.bytes());
        let outcome = self.transactor.transact(|transaction| {
            self.outbox.send(transaction)?;
            self.ledger.save(transaction)
        });
        if outcome != Ok(Outcome::Committed) {
            self.outbox.budget.failed(bytes, now() - began, now());
            return Err(match outcome {
                Err(fatal @ Failure::Fatal(_)) => fatal,
                _ if is_throttled() => {
                    Failure::Transient("a transaction failed while the broker throttles this client".into())
                }
                _ => outcome.err().unwrap_or(Failure::Transient("a transaction was aborted".into())),
            });
        }
        self.outbox.budget.committed(bytes, now() - began, now());
        self.context.report.count(&self.outbox.clear());
        Ok(())
    }

    /// Reads what is new in a file. The inner error says why it has to be tried again.
    pub fn collect(&mut self, file: &File, when_done: &WhenDone) -> Result<Result<(), String>, Failure> {
        let address = self.folder.address(&file.name);
        let mut retrace = match self.ledger.get(&file.name) {
            Some(entry) if entry.version == file.version => Retrace::of_unchanged(entry.read),
            entry => Retrace::new(entry.map(|entry| entry.read).unwrap_or_default()),
        };
        let state = match self.read(file, &address, &mut retrace) {
            Ok(Some(line)) if *when_done == WhenDone::Delete => {
                tracing::warn!(
                    "{address}: is not deleted, since its record at line {line} is too long for Kafka"
                );
                State::Refused
            }
            Ok(_) => {
                tracing::info!(file = address, records = retrace.trail().records, "read");
                State::Done
            }
            Err(Halt::Refused(reason)) => {
                tracing::warn!("{reason}");
                self.outbox.reject(&address, 0, b"", reason);
                State::Refused
            }
            Err(Halt::Stopped) => return Ok(Ok(())),
            Err(Halt::Unreadable(reason)) => return Ok(Err(reason)),
            Err(Halt::Kafka(failure)) => return Err(failure),
        };
        self.note(file, state, &retrace).map(Ok)
    }

    /// Gives the line of the first record that is too long to be sent: the file may be its only whole copy.
    fn read(&mut self, file: &File, address: &str, retrace: &mut Retrace) -> Result<Option<u64>, Halt> {
        let unopened = |error: io::Error| {
            let reason = format!("{address}: cannot be opened: {error}");
            if error.kind() == io::ErrorKind::InvalidFilename {
                Halt::Refused(reason)
            } else {
                Halt::Unreadable(reason)
            }
        };
        let edited = || Halt::Refused(format!("{address}: {EDITED}"));
        let open = || self.folder.open(&file.name);
        let mut reader =
            FileReader::open_verified(open().map_err(unopened)?, open, address, self.outbox.spec())?;
        let mut too_long = None;
        while let Some(chunk) = reader.next_chunk()? {
            if self.context.stop.is_requested() {
                return Err(Halt::Stopped);
            }
            for record in chunk.records() {
                too_long = too_long.or(self.is_too_long(&record).then_some(record.line));
                match retrace.next(record.raw) {
                    Verdict::New => self.outbox.add(address, record),
                    Verdict::Known => {}
                    Verdict::Completed => {
                        self.outbox.reject(address, record.line, record.raw, COMPLETED.into())
                    }
                    Verdict::Edited => return Err(edited()),
                }
                if self.outbox.is_full() {
                    self.note(file, State::Begun, retrace).map_err(Halt::Kafka)?;
                }
            }
            self.note(file, State::Begun, retrace).map_err(Halt::Kafka)?;
        }
        if retrace.is_behind() { Err(edited()) } else { Ok(too_long) }
    }

    fn is_too_long(&self, record: &Record<'_>) -> bool {
        record.is_cut() || record.json.unwrap_or(record.raw).len() > self.outbox.max_record_bytes
    }

    /// Brings the ledger level with the outbox, which only then may be committed.
    fn note(&mut self, file: &File, state: State, retrace: &Retrace) -> Result<(), Failure> {
        self.ledger.set(&file.name, Some(Entry { version: file.version, state, read: retrace.trail() }));
        if self.outbox.is_full() { self.commit() } else { Ok(()) }
    }
}
