//! Which of a folder's files to read next, and clearing away those that are done.

use std::collections::{HashMap, HashSet};
use std::time::{Duration, Instant};

use tidemark_core::EventTime;
use tidemark_pipeline::{WatchedFiles, WhenDone};
use tidemark_runtime::{Failure, now};

use super::folder::{File, Folder, Version, is_temporary};
use super::ledger::State;
use super::session::Session;

/// How long a file must be missing before the ledger forgets it. A volume that is away is not empty.
const FORGET_AFTER: Duration = Duration::from_secs(7 * 24 * 3600);

#[derive(Default)]
pub struct Pass {
    /// Something was done, so there may be more.
    pub worked: bool,
    /// A file has yet to settle.
    pub waiting: bool,
    pub trouble: Option<String>,
}

pub struct Watch<'a> {
    settings: &'a WatchedFiles,
    folder: &'a dyn Folder,
    until_end: bool,
    /// With `until_end`, the files of the first listing.
    first: Option<HashSet<String>>,
    /// Since when each unread file has looked as it does.
    steady: HashMap<String, (Version, Instant)>,
    missing: HashMap<String, Instant>,
    last_trouble: Option<String>,
}

impl<'a> Watch<'a> {
    pub fn new(settings: &'a WatchedFiles, folder: &'a dyn Folder, until_end: bool) -> Self {
        let (steady, missing) = Default::default();
        Self { settings, folder, until_end, first: None, steady, missing, last_trouble: None }
    }

    /// Lists the folder once. A file that cannot be read or removed holds no other back.
    pub fn pass(&mut self, session: &mut Session<'_>) -> Result<Pass, Failure> {
        let mut pass = Pass::default();
        match self.list() {
            Ok(files) => {
                self.forget_missing(&files, session);
                self.clear_away(&files, session, &mut pass)?;
                self.read(files, session, &mut pass)?;
            }
            Err(error) => {
                let reason = format!("{}: cannot be listed: {error}", self.folder.address(""));
                if error.kind() == std::io::ErrorKind::PermissionDenied {
                    return Err(Failure::Fatal(reason));
                }
                pass.trouble = Some(reason);
            }
        }
        if pass.trouble != self.last_trouble {
            pass.trouble.iter().for_each(|trouble| tracing::warn!("{trouble}"));
            self.last_trouble.clone_from(&pass.trouble);
        }
        Ok(pass)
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
            let first =
                self.first.get_or_insert_with(|| files.iter().map(|file| file.name.clone()).collect());
            files.retain(|file| first.contains(&file.name));
        }
        files.sort_by(|a, b| (a.version.modified, &a.name).cmp(&(b.version.modified, &b.name)));
        if self.settings.newest_first {
            files.reverse();
        }
        Ok(files)
    }

    fn forget_missing(&mut self, files: &[File], session: &mut Session<'_>) {
        let present: HashSet<_> = files.iter().map(|file| &file.name).collect();
        self.steady.retain(|name, _| present.contains(name));
        let absent = session.ledger.names().filter(|name| !present.contains(name));
        let since = |name| self.missing.get(name).copied().unwrap_or_else(Instant::now);
        self.missing = absent.map(|name| (name.clone(), since(name))).collect();
        for (name, _) in self.missing.iter().filter(|(_, since)| since.elapsed() > FORGET_AFTER) {
            session.ledger.set(name, None);
        }
    }

    /// Removes the files whose last records were committed in an earlier pass, or before a crash.
    fn clear_away(&self, files: &[File], session: &mut Session<'_>, pass: &mut Pass) -> Result<(), Failure> {
        for file in files.iter().filter(|_| self.settings.when_done != WhenDone::Keep) {
            let done = session
                .ledger
                .get(&file.name)
                .is_some_and(|it| (it.state, it.version) == (State::Done, file.version));
            if !done || self.folder.is_being_written(&file.name) {
                continue;
            }
            match self.folder.remove(file) {
                Ok(()) => {
                    session.ledger.set(&file.name, None);
                    pass.worked = true;
                }
                Err(error) => {
                    pass.trouble =
                        Some(format!("{}: cannot be removed: {error}", self.folder.address(&file.name)))
                }
            }
        }
        session.commit()
    }

    fn read(&mut self, files: Vec<File>, session: &mut Session<'_>, pass: &mut Pass) -> Result<(), Failure> {
        // The listing is stale if files have just been removed.
        let mut room = if pass.worked { 0 } else { self.settings.max_files };
        for file in files {
            let unread = match session.ledger.get(&file.name) {
                Some(entry) => entry.state == State::Begun || entry.version != file.version,
                None => {
                    self.settings.max_age.is_none_or(|age| EventTime(file.version.modified) >= now() - age)
                }
            };
            if room == 0 || !unread || !self.is_whole(&file, pass) {
                continue;
            }
            match session.collect(&file, &self.settings.when_done)? {
                Ok(()) => (room, pass.worked) = (room - 1, true),
                Err(reason) => pass.trouble = Some(reason),
            }
        }
        session.commit()
    }

    /// An object in S3 is always whole, but waits too: one that replaced it within its second would look the same.
    fn is_whole(&mut self, file: &File, pass: &mut Pass) -> bool {
        // Its own time is not enough, since the writer's clock may be ahead of ours.
        let steady = self.steady.entry(file.name.clone()).or_insert((file.version, Instant::now()));
        if steady.0 != file.version {
            *steady = (file.version, Instant::now());
        }
        let age = (now() - EventTime(file.version.modified)).to_duration().max(steady.1.elapsed());
        let settled = age >= self.settings.settle.to_duration();
        let open = self.folder.is_being_written(&file.name);
        if open {
            tracing::debug!(file = file.name, "is still open for writing");
        }
        pass.waiting |= !settled && !open;
        // An empty file has most likely just been made, and deleting it would cut its writer off.
        // In S3 it may stand for a folder, and cannot be opened.
        settled && !open && file.version.bytes > 0
    }
}
