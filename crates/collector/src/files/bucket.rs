//! A prefix in S3.

use std::io::{self, ErrorKind, Read};

use tidemark_pipeline::{Location, S3};

use super::folder::{File, Folder, Version, archive_names};

pub struct Bucket {
    /// The whole bucket, since the archive lies outside the prefix.
    store: Box<dyn tidemark_storage::Folder>,
    prefix: String,
    archive: Option<String>,
}

impl Bucket {
    pub fn new(folder: &S3, archive: Option<&S3>) -> tidemark_storage::Result<Self> {
        Ok(Self {
            store: tidemark_storage::open(&Location::S3(S3 { prefix: String::new(), ..folder.clone() }))?,
            prefix: folder.prefix.clone(),
            archive: archive.map(|archive| archive.prefix.clone()),
        })
    }
}

fn key(prefix: &str, name: &str) -> String {
    if prefix.is_empty() { name.to_owned() } else { format!("{prefix}/{name}") }
}

fn failed(error: tidemark_storage::Error) -> io::Error {
    io::Error::new(if error.is_transient { ErrorKind::Other } else { ErrorKind::PermissionDenied }, error)
}

impl Folder for Bucket {
    fn list(&self, _depth: usize) -> io::Result<Vec<File>> {
        let below = key(&self.prefix, "");
        let archived =
            self.archive.as_ref().map(|archive| key(archive, "")).filter(|it| it.starts_with(&below));
        let mut entries = self.store.list(&self.prefix).map_err(failed)?;
        entries.retain(|entry| archived.as_ref().is_none_or(|archived| !entry.name.starts_with(archived)));
        let file = |entry: tidemark_storage::Entry| {
            let name = entry.name.strip_prefix(&below)?.to_owned();
            Some(File { name, version: Version::new(entry.bytes, entry.modified) })
        };
        Ok(entries.into_iter().filter_map(file).collect())
    }

    fn open(&self, name: &str) -> io::Result<Box<dyn Read + Send>> {
        self.store.read(&key(&self.prefix, name)).map_err(failed)?.ok_or(ErrorKind::NotFound.into())
    }

    fn is_atomic(&self) -> bool {
        true
    }

    fn remove(&self, file: &File) -> io::Result<()> {
        let from = key(&self.prefix, &file.name);
        let Some(archive) = &self.archive else { return self.store.delete(&from).map_err(failed) };
        for to in archive_names(&file.name).map(|name| key(archive, &name)) {
            if self.store.read(&to).map_err(failed)?.is_none() {
                return self.store.rename(&from, &to).map_err(failed);
            }
        }
        Err(ErrorKind::AlreadyExists.into())
    }

    fn address(&self, name: &str) -> String {
        self.store.show(&key(&self.prefix, name))
    }
}
