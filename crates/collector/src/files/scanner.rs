//! Lists a folder, picks the files to read next, and removes those that are done.

use std::collections::{HashMap, HashSet};
use std::time::{Duration, Instant};

use tidemark_core::EventTime;
use tidemark_pipeline::{WatchedFiles, WhenDone};
use tidemark_runtime::{Failure, now};

use super::offsets::State;
use super::reader::TransactionalReader;
use super::source::{File, FileSource, Version, is_temporary};

/// How long a file must be missing before its offset is removed. A volume that is not mounted looks empty, and its
/// files must not be read again when it is back.
const FORGET_AFTER: Duration = Duration::from_secs(7 * 24 * 3600);

#[derive(Default)]
pub struct Scan {
    /// Something was done, so there may be more.
    pub worked: bool,
    /// A file has changed too recently to be read, by the `settle` setting.
    pub waiting: bool,
    pub trouble: Option<String>,
}

pub struct Scanner<'a> {
    settings: &'a WatchedFiles,
    folder: &'a dyn FileSource,
    until_end: bool,
    /// With `until_end`, the files of the first listing.
    first_listing: Option<HashSet<String>>,
    /// Each unread file's version, and when that version was first seen.
    unchanged_since: HashMap<String, (Version, Instant)>,
    missing_since: HashMap<String, Instant>,
    last_trouble: Option<String>,
}

impl<'a> Scanner<'a> {
    pub fn new(settings: &'a WatchedFiles, folder: &'a dyn FileSource, until_end: bool) -> Self {
        let (unchanged_since, missing_since) = Default::default();
        Self {
            settings,
            folder,
            until_end,
            first_listing: None,
            unchanged_since,
            missing_since,
            last_trouble: None,
        }
    }

    /// Lists the folder once. A file that cannot be read or removed holds no other back.
    pub fn scan(&mut self, reader: &mut TransactionalReader<'_>) -> Result<Scan, Failure> {
        let mut scan = Scan::default();
        match self.list() {
            Ok(files) => {
                self.forget_missing(&files, reader);
                self.remove_finished(&files, reader, &mut scan)?;
                self.read(files, reader, &mut scan)?;
            }
            Err(error) => {
                let reason = format!("{}: cannot be listed: {error}", self.folder.address(""));
                if error.kind() == std::io::ErrorKind::PermissionDenied {
                    return Err(Failure::Fatal(reason));
                }
                scan.trouble = Some(reason);
            }
        }
        if scan.trouble != self.last_trouble {
            scan.trouble.iter().for_each(|trouble| tracing::warn!("{trouble}"));
            self.last_trouble.clone_from(&scan.trouble);
        }
        Ok(scan)
    }

    /// The files that match, in the order to read them.
    fn list(&mut self) -> std::io::Result<Vec<File>> {
        let pattern = self.settings.pattern.glob().glob();
        let depth = if pattern.contains("**") { usize::MAX } else { pattern.split('/').count() };
        let mut files = self.folder.list(depth)?;
        files.retain(|file| {
            // The S3 key `in//a.csv` was meant as `in/a.csv`. It cannot be read, and must not go unnoticed.
            let parts = Vec::from_iter(file.name.split('/').filter(|part| !matches!(*part, "" | "." | "..")));
            self.settings.pattern.is_match(parts.join("/")) && !parts.into_iter().any(is_temporary)
        });
        if self.until_end {
            let first = self
                .first_listing
                .get_or_insert_with(|| files.iter().map(|file| file.name.clone()).collect());
            files.retain(|file| first.contains(&file.name));
        }
        files.sort_by(|a, b| (a.version.modified, &a.name).cmp(&(b.version.modified, &b.name)));
        if self.settings.newest_first {
            files.reverse();
        }
        Ok(files)
    }

    fn forget_missing(&mut self, files: &[File], reader: &mut TransactionalReader<'_>) {
        let present: HashSet<_> = files.iter().map(|file| &file.name).collect();
        self.unchanged_since.retain(|name, _| present.contains(name));
        let absent = reader.offsets.names().filter(|name| !present.contains(name));
        let since = |name| self.missing_since.get(name).copied().unwrap_or_else(Instant::now);
        self.missing_since = absent.map(|name| (name.clone(), since(name))).collect();
        for (name, _) in self.missing_since.iter().filter(|(_, since)| since.elapsed() > FORGET_AFTER) {
            reader.offsets.set(name, None);
        }
    }

    /// Removes the files whose last records were committed in an earlier pass, or before a crash.
    fn remove_finished(
        &self,
        files: &[File],
        reader: &mut TransactionalReader<'_>,
        scan: &mut Scan,
    ) -> Result<(), Failure> {
        for file in files.iter().filter(|_| self.settings.when_done != WhenDone::Keep) {
            let done = reader
                .offsets
                .get(&file.name)
                .is_some_and(|it| (it.state, it.version) == (State::Done, file.version));
            if !done || self.folder.is_being_written(&file.name) {
                continue;
            }
            match self.folder.remove(file) {
                Ok(()) => {
                    reader.offsets.set(&file.name, None);
                    scan.worked = true;
                }
                Err(error) => {
                    scan.trouble =
                        Some(format!("{}: cannot be removed: {error}", self.folder.address(&file.name)))
                }
            }
        }
        reader.commit()
    }

    fn read(
        &mut self,
        files: Vec<File>,
        reader: &mut TransactionalReader<'_>,
        scan: &mut Scan,
    ) -> Result<(), Failure> {
        // The listing is stale if files have just been removed.
        let mut files_left = if scan.worked { 0 } else { self.settings.max_files };
        for file in files {
            let unread = match reader.offsets.get(&file.name) {
                Some(entry) => entry.state == State::Begun || entry.version != file.version,
                None => {
                    self.settings.max_age.is_none_or(|age| EventTime(file.version.modified) >= now() - age)
                }
            };
            if files_left == 0 || !unread || !self.is_written(&file, scan) {
                continue;
            }
            match reader.collect(&file, &self.settings.when_done)? {
                Ok(()) => (files_left, scan.worked) = (files_left - 1, true),
                Err(reason) => scan.trouble = Some(reason),
            }
        }
        reader.commit()
    }

    /// Whether the file's writer has finished. An object in S3 is always whole, but waits for `settle` too: another
    /// that replaced it within the same second could have the same version.
    fn is_written(&mut self, file: &File, scan: &mut Scan) -> bool {
        // The file's own time is not enough, since the writer's clock may be ahead of ours.
        let unchanged_since =
            self.unchanged_since.entry(file.name.clone()).or_insert((file.version, Instant::now()));
        if unchanged_since.0 != file.version {
            *unchanged_since = (file.version, Instant::now());
        }
        let age = (now() - EventTime(file.version.modified)).to_duration().max(unchanged_since.1.elapsed());
        let settled = age >= self.settings.settle.to_duration();
        let open = self.folder.is_being_written(&file.name);
        if open {
            tracing::debug!(file = file.name, "is still open for writing");
        }
        scan.waiting |= !settled && !open;
        // An empty file has most likely just been made, and deleting it would cut its writer off.
        // In S3 it may stand for a folder, and cannot be opened.
        settled && !open && file.version.bytes > 0
    }
}
