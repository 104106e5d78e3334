//! A folder on disk.

use std::fs::{self, File};
use std::io::{self, ErrorKind, Read, Seek, SeekFrom, Write};
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Once;
use std::time::Duration;

use tempfile::NamedTempFile;

use crate::{Entry, Error, Folder, Result};

/// Where files are written before they get their name. Spark, Arrow and the shell all skip a name with a leading
/// dot.
const STAGING: &str = ".staging";
/// A staged file this old was left by a crash.
const ABANDONED: Duration = Duration::from_secs(3600);

pub struct Disk {
    root: PathBuf,
    staging_cleaned: Once,
}

impl Disk {
    pub fn new(root: &Path) -> Self {
        Self { root: Path::new(".").join(root), staging_cleaned: Once::new() }
    }

    fn attempt<T>(&self, verb: &str, name: &str, work: impl FnOnce(&Path) -> io::Result<T>) -> Result<T> {
        use ErrorKind::{
            AlreadyExists, InvalidFilename, IsADirectory, NotADirectory, PermissionDenied, ReadOnlyFilesystem,
        };
        work(&self.root.join(name)).map_err(|error| Error {
            message: format!("cannot {verb} {}: {error}", self.show(name)),
            is_transient: !matches!(
                error.kind(),
                AlreadyExists
                    | InvalidFilename
                    | IsADirectory
                    | NotADirectory
                    | PermissionDenied
                    | ReadOnlyFilesystem
            ),
        })
    }

    /// Writes the contents to a file in the staging folder, where no reader looks, and makes the folders of
    /// `target`.
    fn stage(&self, target: &Path, contents: &[u8]) -> io::Result<NamedTempFile> {
        let staging = self.root.join(STAGING);
        make_folder(&staging)?;
        make_folder(parent(target))?;
        self.staging_cleaned.call_once(|| remove_abandoned(&staging));
        // A temporary file is private by default, and this one is for others to read.
        let open = |path: &Path| File::options().write(true).create_new(true).open(path);
        let mut file = tempfile::Builder::new().make_in(&staging, open)?;
        file.write_all(contents)?;
        file.as_file().sync_all()?;
        Ok(file)
    }

    /// Syncs each folder from that of `path` up to the root: whoever made one may have died before syncing it.
    fn sync_folders(&self, path: &Path) -> io::Result<()> {
        path.ancestors().take_while(|below| *below != self.root).try_for_each(sync_name)
    }
}

fn parent(path: &Path) -> &Path {
    path.parent().unwrap_or(path)
}

/// Syncs the folder of `path`. Only then does a name that came or went there outlast a power cut.
pub fn sync_name(path: &Path) -> io::Result<()> {
    File::open(Path::new(".").join(parent(path)))?.sync_all()
}

/// Makes a folder and those above it, so that they outlast a power cut.
pub fn make_folder(path: &Path) -> io::Result<()> {
    let path = &Path::new(".").join(path);
    let missing: Vec<_> = path.ancestors().take_while(|folder| !folder.is_dir()).collect();
    fs::create_dir_all(path)?;
    missing.into_iter().try_for_each(sync_name)
}

fn remove_abandoned(staging: &Path) {
    for entry in fs::read_dir(staging).into_iter().flatten().flatten() {
        let age = entry.metadata().and_then(|it| it.modified()).ok().and_then(|time| time.elapsed().ok());
        if age.is_some_and(|age| age > ABANDONED) {
            // Another copy may have removed it already.
            let _ = fs::remove_file(entry.path());
        }
    }
}

fn unless_missing<T>(result: io::Result<T>) -> io::Result<Option<T>> {
    match result {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
        other => other.map(Some),
    }
}

fn describe(name: String, metadata: &fs::Metadata) -> io::Result<Entry> {
    Ok(Entry { name, bytes: metadata.len(), modified: metadata.modified()? })
}

/// Links to files are followed, but not links to folders, which could lead in a circle.
fn walk(folder: &Path, prefix: &str, found: &mut Vec<Entry>) -> io::Result<()> {
    for entry in unless_missing(fs::read_dir(folder))?.into_iter().flatten() {
        let entry = entry?;
        let name = format!("{prefix}{}", entry.file_name().to_string_lossy());
        let Some(metadata) = unless_missing(fs::metadata(entry.path()))? else { continue };
        if metadata.is_file() {
            found.push(describe(name, &metadata)?);
        } else if entry.file_type()?.is_dir() && name != STAGING {
            walk(&entry.path(), &format!("{name}/"), found)?;
        }
    }
    Ok(())
}

impl Folder for Disk {
    fn list(&self, under: &str) -> Result<Vec<Entry>> {
        let prefix = if under.is_empty() { String::new() } else { format!("{under}/") };
        let mut found = Vec::new();
        self.attempt("list", under, |path| walk(path, &prefix, &mut found))?;
        found.sort_by(|left, right| left.name.cmp(&right.name));
        Ok(found)
    }

    fn find(&self, name: &str) -> Result<Option<Entry>> {
        self.attempt("read", name, |path| {
            let metadata = unless_missing(fs::metadata(path))?.filter(fs::Metadata::is_file);
            metadata.map(|metadata| describe(name.to_owned(), &metadata)).transpose()
        })
    }

    fn read(&self, name: &str) -> Result<Option<Box<dyn Read + Send>>> {
        let file = self.attempt("read", name, |path| match File::open(path) {
            Err(error) if error.kind() == ErrorKind::NotADirectory => Ok(None),
            opened => unless_missing(opened),
        })?;
        Ok(file.map(|file| Box::new(file) as _))
    }

    fn read_range(&self, name: &str, range: Range<u64>) -> Result<Option<Vec<u8>>> {
        self.attempt("read", name, |path| {
            let Some(mut file) = unless_missing(File::open(path))? else { return Ok(None) };
            let mut part = Vec::new();
            file.seek(SeekFrom::Start(range.start))?;
            file.take(range.end - range.start).read_to_end(&mut part)?;
            Ok(Some(part))
        })
    }

    fn sync(&self, name: &str) -> Result<()> {
        self.attempt("sync", name, |path| self.sync_folders(path))
    }

    fn put(&self, name: &str, contents: Vec<u8>) -> Result<()> {
        self.attempt("write", name, |path| {
            self.stage(path, &contents)?.persist(path)?;
            self.sync_folders(path)
        })
    }

    fn create(&self, name: &str, contents: Vec<u8>) -> Result<bool> {
        self.attempt("write", name, |path| match self.stage(path, &contents)?.persist_noclobber(path) {
            Ok(_) => self.sync_folders(path).map(|()| true),
            Err(refused) if refused.error.kind() == ErrorKind::AlreadyExists => Ok(false),
            Err(refused) => Err(refused.error),
        })
    }

    fn delete(&self, name: &str) -> Result<()> {
        self.attempt("delete", name, |path| {
            unless_missing(fs::remove_file(path))?.map_or(Ok(()), |()| sync_name(path))
        })
    }

    fn rename(&self, from: &str, to: &str) -> Result<()> {
        self.attempt("write", to, |path| {
            make_folder(parent(path))?;
            fs::rename(self.root.join(from), path)?;
            self.sync_folders(path)?;
            sync_name(&self.root.join(from))
        })
    }

    fn show(&self, name: &str) -> String {
        let path = self.root.join(name);
        path.strip_prefix(".").unwrap_or(&path).display().to_string()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn text(disk: &Disk, name: &str) -> Option<String> {
        disk.read(name).unwrap().map(|file| io::read_to_string(file).unwrap())
    }

    #[test]
    fn put_replaces_and_create_does_not() {
        let root = tempfile::tempdir().unwrap();
        let disk = Disk::new(&root.path().join("new"));
        assert_eq!(disk.list("").unwrap(), []);
        disk.put("b/c/one", "1".into()).unwrap();
        disk.put("b/c/one", "22".into()).unwrap();
        assert!(disk.create("a", "first".into()).unwrap());
        assert!(!disk.create("a", "second".into()).unwrap());
        assert_eq!([text(&disk, "a"), text(&disk, "b/c/one")], [Some("first".into()), Some("22".into())]);
        let listed =
            |under| Vec::from_iter(disk.list(under).unwrap().into_iter().map(|it| (it.name, it.bytes)));
        assert_eq!(listed(""), [("a".into(), 5), ("b/c/one".into(), 2)]);
        assert_eq!(listed("b"), [("b/c/one".into(), 2)]);
        assert_eq!(disk.list_after("", "a").unwrap().len(), 1);
        assert_eq!(disk.read_range("a", 1..4).unwrap().unwrap(), b"irs");
        disk.rename("a", "d/e").unwrap();
        assert_eq!([text(&disk, "a"), text(&disk, "d/e")], [None, Some("first".into())]);
        disk.rename("d/e", "a").unwrap();
        disk.delete("a").and_then(|()| disk.delete("a")).unwrap();
        assert_eq!(text(&disk, "a"), None);
        assert!(!disk.put("b/c/one/under", Vec::new()).unwrap_err().is_transient);
    }

    #[test]
    fn what_a_crash_left_is_never_listed_and_is_swept_once_old() {
        let root = tempfile::tempdir().unwrap();
        let staging = root.path().join(STAGING);
        fs::create_dir(&staging).unwrap();
        File::create(staging.join("fresh")).unwrap();
        File::create(staging.join("old"))
            .unwrap()
            .set_modified(std::time::SystemTime::now() - 2 * ABANDONED)
            .unwrap();
        let disk = Disk::new(root.path());
        disk.put("a", Vec::new()).unwrap();
        assert_eq!(disk.list("").unwrap().len(), 1);
        assert_eq!(["fresh", "old"].map(|name| staging.join(name).exists()), [true, false]);
    }
}
