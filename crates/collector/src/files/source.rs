//! A place that files are collected from.
//!
//! It adds what only a collector needs to plain storage: archiving, noticing a writer, and removing a file only if
//! it has not changed.

use std::io::{self, Read};
use std::time::{SystemTime, UNIX_EPOCH};

use serde::{Deserialize, Serialize};

/// A file's size and time, which tell whether it has changed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Version {
    pub bytes: u64,
    /// In microseconds since the epoch.
    pub modified: i64,
}

impl Version {
    pub fn new(bytes: u64, modified: SystemTime) -> Self {
        Self { bytes, modified: modified.duration_since(UNIX_EPOCH).unwrap_or_default().as_micros() as i64 }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct File {
    /// Its path below the folder, with `/` between the parts.
    pub name: String,
    pub version: Version,
}

pub trait FileSource {
    /// Lists the files. Those whose names have more than `depth` parts may be left out.
    fn list(&self, depth: usize) -> io::Result<Vec<File>>;

    fn open(&self, name: &str) -> io::Result<Box<dyn Read + Send>>;

    /// Whether a program is known to have the file open for writing.
    fn is_being_written(&self, _name: &str) -> bool {
        false
    }

    /// Deletes the file, or moves it if the folder has an archive. Fails if it has changed since it was listed.
    fn remove(&self, file: &File) -> io::Result<()>;

    /// The file's whole address, for messages.
    fn address(&self, name: &str) -> String;
}

pub fn changed_meanwhile() -> io::Error {
    io::Error::other("it has changed since it was read")
}

/// By custom, such a file or folder is hidden, or is still being written and will be renamed.
pub fn is_temporary(part: &str) -> bool {
    const ENDINGS: [&str; 8] =
        [".tmp", ".temp", ".part", ".partial", ".filepart", ".crdownload", "._COPYING_", "~"];
    part.starts_with(['.', '_'])
        || part.starts_with("~$")
        || ENDINGS.iter().any(|ending| part.ends_with(ending))
}

/// The names to try in an archive, so that a file never replaces an earlier one of its name.
pub fn archive_names(name: &str) -> impl Iterator<Item = String> {
    let start = name.rfind('/').map_or(0, |slash| slash + 1);
    let (stem, ending) = name.split_at(name[start..].find('.').map_or(name.len(), |dot| start + dot));
    std::iter::once(name.to_owned()).chain((2_u64..).map(move |number| format!("{stem}-{number}{ending}")))
}
