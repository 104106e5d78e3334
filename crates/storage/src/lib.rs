//! A folder of files, on disk or in S3, in which a file appears whole or not at all.
//!
//! Calls block, so make them on a plain thread. Nothing here knows what a file holds, and nothing waits for
//! a store to come back: an error says whether trying again can help.

mod local;
#[cfg(feature = "s3")]
mod s3;

use std::io::Read;
use std::time::SystemTime;

use tidemark_pipeline::Location;

pub use local::sync_name;

/// A name is a path below the folder, with `/` between its parts.
pub trait Folder: Send + Sync {
    /// The files below `under` (`""` for all), at any depth and in the order of their names.
    /// A folder that does not exist is empty.
    fn list(&self, under: &str) -> Result<Vec<Entry>>;

    /// `None` if there is no such file. S3 gives its time in whole seconds here, and perhaps finer in a listing.
    fn find(&self, name: &str) -> Result<Option<Entry>>;

    /// `None` if there is no such file.
    fn read(&self, name: &str) -> Result<Option<Box<dyn Read + Send>>>;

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

#[derive(Debug, thiserror::Error)]
#[error("{message}")]
pub struct Error {
    /// Names the file and the cause.
    pub message: String,
    /// False where only the user can help, as with a refused key.
    pub is_transient: bool,
}

pub type Result<T> = std::result::Result<T, Error>;

/// Touches neither the disk nor the network.
pub fn open(location: &Location) -> Result<Box<dyn Folder>> {
    match location {
        Location::Local(root) => Ok(Box::new(local::Disk::new(root))),
        #[cfg(feature = "s3")]
        Location::S3(settings) => Ok(Box::new(s3::Bucket::new(settings)?)),
        #[cfg(not(feature = "s3"))]
        Location::S3(_) => Err(Error {
            message: "this build cannot reach s3:// paths; build it with `--features s3`".into(),
            is_transient: false,
        }),
    }
}
