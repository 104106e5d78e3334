//! A folder on disk.

use std::fs;
use std::io::{self, ErrorKind, Read};
use std::path::{Path, PathBuf};

use tidemark_storage::sync_name;

use super::archive::move_into;
use super::source::{File, FileSource, Version, changed_meanwhile, is_temporary};

pub struct Local {
    pub root: PathBuf,
    pub archive: Option<PathBuf>,
}

impl Local {
    fn walk(&self, prefix: &str, depth: usize, files: &mut Vec<File>) -> io::Result<()> {
        for entry in fs::read_dir(self.root.join(prefix))? {
            let entry = entry?;
            let part = entry.file_name();
            if is_temporary(&part.to_string_lossy()) {
                continue;
            }
            // A name that is not UTF-8 is listed all the same, so that opening it fails and is reported.
            let name = format!("{prefix}{}", part.to_string_lossy());
            let found = fs::metadata(entry.path()).and_then(|metadata| {
                if metadata.is_file() {
                    files.push(File { name, version: version(&metadata)? });
                // A link to a folder is not followed, since it may lead in a circle.
                } else if depth > 1 && entry.file_type()?.is_dir() && !self.is_archive(&entry.path()) {
                    self.walk(&format!("{name}/"), depth - 1, files)?;
                }
                Ok(())
            });
            // The entry may have gone since the folder was read.
            found.or_else(|error| if error.kind() == ErrorKind::NotFound { Ok(()) } else { Err(error) })?;
        }
        Ok(())
    }

    fn is_archive(&self, folder: &Path) -> bool {
        let archive = self.archive.as_ref().and_then(|archive| archive.canonicalize().ok());
        archive.is_some() && archive == folder.canonicalize().ok()
    }
}

fn version(metadata: &fs::Metadata) -> io::Result<Version> {
    Ok(Version::new(metadata.len(), metadata.modified()?))
}

impl FileSource for Local {
    fn list(&self, depth: usize) -> io::Result<Vec<File>> {
        if self.root.is_file() {
            return Err(io::Error::other(
                "it is a file; `path` takes a folder or a pattern such as in/*.csv",
            ));
        }
        let mut files = Vec::new();
        self.walk("", depth, &mut files).map(|()| files)
    }

    fn open(&self, name: &str) -> io::Result<Box<dyn Read + Send>> {
        Ok(Box::new(fs::File::open(self.root.join(name))?))
    }

    /// Linux grants a read lease only on a file that nobody has open for writing.
    #[cfg(target_os = "linux")]
    fn is_being_written(&self, name: &str) -> bool {
        use std::os::fd::AsRawFd;
        const F_SETSIG: libc::c_int = 10;
        let Ok(file) = fs::File::open(self.root.join(name)) else { return false };
        // SAFETY: the descriptor is open, and both commands take a plain number.
        let control =
            |command, argument: libc::c_int| unsafe { libc::fcntl(file.as_raw_fd(), command, argument) == 0 };
        // A writer that comes before the file is closed again raises a signal; this one is ignored by default.
        control(F_SETSIG, libc::SIGURG)
            && !control(libc::F_SETLEASE, libc::F_RDLCK)
            && io::Error::last_os_error().kind() == ErrorKind::WouldBlock
            && !is_on_network(&file)
    }

    fn remove(&self, file: &File) -> io::Result<()> {
        let path = self.root.join(&file.name);
        if version(&fs::metadata(&path)?)? != file.version {
            return Err(changed_meanwhile());
        }
        match &self.archive {
            Some(archive) => move_into(archive, &file.name, &path)?,
            None => fs::remove_file(&path)?,
        }
        // The file's offset is removed next. If a power cut then brought the file back, it would be read again.
        sync_name(&path)
    }

    fn address(&self, name: &str) -> String {
        self.root.join(name).display().to_string()
    }
}

/// NFS and SMB refuse leases with the same error when nobody is writing.
#[cfg(target_os = "linux")]
fn is_on_network(file: &fs::File) -> bool {
    use std::os::fd::AsRawFd;
    const NFS_CIFS_SMB2: [u32; 3] = [0x6969, 0xff53_4d42, 0xfe53_4d42];
    // SAFETY: zeros are a valid `statfs`, and the call only fills it in.
    let kind = unsafe {
        let mut system: libc::statfs = std::mem::zeroed();
        libc::fstatfs(file.as_raw_fd(), &mut system);
        system.f_type
    };
    NFS_CIFS_SMB2.contains(&(kind as u32))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn archives_beside_earlier_files_and_lists_neither_those_nor_temporary_ones() {
        let root = tempfile::tempdir().unwrap();
        let local = Local { root: root.path().into(), archive: Some(root.path().join("done")) };
        fs::create_dir(root.path().join("d.1")).unwrap();
        for text in ["first", "second"] {
            for name in ["d.1/a.csv.gz", "d.1/b.csv.part", "_SUCCESS", ".hidden"] {
                fs::write(root.path().join(name), text).unwrap();
            }
            assert_eq!(local.list(1).unwrap(), []);
            let [file] = &local.list(9).unwrap()[..] else { panic!("{:?}", local.list(9)) };
            local.remove(file).unwrap();
        }
        let kept = ["a.csv.gz", "a-2.csv.gz"]
            .map(|name| fs::read_to_string(root.path().join("done/d.1").join(name)));
        assert_eq!(kept.map(Result::unwrap), ["first", "second"]);
    }
}
