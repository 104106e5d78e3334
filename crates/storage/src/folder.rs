//! What every kind of folder can do, and which names a file in one may have.

use std::io::{self, Read};
use std::ops::Range;
use std::time::SystemTime;

use crate::error::{Error, Result};

/// A name is a path below the folder, with `/` between its parts.
pub trait Folder: Send + Sync {
    /// The files below `under` (`""` for all), at any depth and in the order of their names.
    /// A folder that does not exist is empty. In S3 a name may be one that is not [valid](is_valid_name).
    fn list(&self, under: &str) -> Result<Vec<Entry>>;

    /// As `list`, but only the files whose names come after `after`.
    fn list_after(&self, under: &str, after: &str) -> Result<Vec<Entry>> {
        let mut entries = self.list(under)?;
        entries.retain(|entry| entry.name.as_str() > after);
        Ok(entries)
    }

    /// `None` if there is no such file. S3 gives its time in whole seconds here, and perhaps finer in a listing.
    fn find(&self, name: &str) -> Result<Option<Entry>>;

    /// `None` if there is no such file.
    fn read(&self, name: &str) -> Result<Option<Box<dyn Read + Send>>>;

    /// The bytes in `range`, which must lie within the file. `None` if there is no such file.
    fn read_range(&self, name: &str, range: Range<u64>) -> Result<Option<Vec<u8>>> {
        let Some(mut file) = self.read(name)? else { return Ok(None) };
        let mut part = Vec::new();
        io::copy(&mut file.by_ref().take(range.start), &mut io::sink())
            .and_then(|_| file.take(range.end - range.start).read_to_end(&mut part))
            .map_err(|error| Error {
                message: format!("cannot read {}: {error}", self.show(name)),
                is_transient: true,
            })?;
        Ok(Some(part))
    }

    /// Makes a file's name durable. It is for a file of another process, which may have died before it synced the
    /// name.
    fn sync(&self, _name: &str) -> Result<()> {
        Ok(())
    }

    /// Returns once the file is durable. It replaces one of the same name.
    fn put(&self, name: &str, contents: Vec<u8>) -> Result<()>;

    /// As `put`, but gives false and changes nothing if the name is taken.
    fn create(&self, name: &str, contents: Vec<u8>) -> Result<bool>;

    /// Succeeds if there is no such file.
    fn delete(&self, name: &str) -> Result<()>;

    /// Replaces a file named `to`. After a crash in S3 both names may be left.
    fn rename(&self, from: &str, to: &str) -> Result<()>;

    /// The whole path or address of a name, for messages.
    fn show(&self, name: &str) -> String;
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Entry {
    pub name: String,
    pub bytes: u64,
    pub modified: SystemTime,
}

/// Whether a file of this name can be opened. S3 allows keys that its client cannot ask for, such as `in//a.csv`.
pub fn is_valid_name(name: &str) -> bool {
    !name.contains(|letter: char| letter.is_ascii_control())
        && name.split('/').all(|part| !matches!(part, "" | "." | ".."))
}
