//! A prefix in S3.

use std::io::{self, ErrorKind, Read};

use tidemark_pipeline::{Location, S3};

use super::source::{File, FileSource, Version, archive_names, changed_meanwhile};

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

impl FileSource for Bucket {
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
        if !tidemark_storage::is_valid_name(name) {
            let reason = "a key with an empty part, a part of dots or a control character cannot be asked for; \
                          copy the object to another key";
            return Err(io::Error::new(ErrorKind::InvalidFilename, reason));
        }
        self.store.read(&key(&self.prefix, name)).map_err(failed)?.ok_or(ErrorKind::NotFound.into())
    }

    fn remove(&self, file: &File) -> io::Result<()> {
        let from = key(&self.prefix, &file.name);
        let found = self.store.find(&from).map_err(failed)?.ok_or(ErrorKind::NotFound)?;
        let to_the_second = |version: Version| (version.bytes, version.modified / 1_000_000);
        if to_the_second(Version::new(found.bytes, found.modified)) != to_the_second(file.version) {
            return Err(changed_meanwhile());
        }
        let Some(archive) = &self.archive else { return self.store.delete(&from).map_err(failed) };
        for to in archive_names(&file.name).map(|name| key(archive, &name)) {
            if self.store.find(&to).map_err(failed)?.is_none() {
                return self.store.rename(&from, &to).map_err(failed);
            }
        }
        Err(ErrorKind::AlreadyExists.into())
    }

    fn address(&self, name: &str) -> String {
        self.store.show(&key(&self.prefix, name))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_object_that_was_replaced_after_the_listing_is_not_removed_unread() {
        for archive in [None, Some("done".to_owned())] {
            let root = tempfile::tempdir().unwrap();
            let store = tidemark_storage::open(&Location::Local(root.path().into())).unwrap();
            let bucket = Bucket { store, prefix: "in".into(), archive };
            let [read, unread] = ["1", "22"].map(|text| {
                bucket.store.put("in/a", text.into()).unwrap();
                bucket.list(1).unwrap().remove(0)
            });
            assert!(bucket.remove(&read).unwrap_err().to_string().contains("has changed"));
            bucket.remove(&unread).unwrap();
            assert_eq!(bucket.list(1).unwrap(), []);
        }
    }
}
