//! Moves a file into an archive on disk, which other jobs may fill at the same time.

use std::fs;
use std::io::{self, ErrorKind};
use std::path::Path;

use tidemark_storage::{make_folder, sync_name};

use super::source::archive_names;

/// Moves the file at `path`, and replaces none in the archive. It is durable there before it is gone from `path`.
pub fn move_into(archive: &Path, name: &str, path: &Path) -> io::Result<()> {
    let usual = archive.join(name);
    let folder = usual.parent().unwrap_or(archive);
    make_folder(folder)?;
    match rename_to_free_name(path, archive, name) {
        Err(error) if error.kind() == ErrorKind::CrossesDevices => {
            let copy = tempfile::Builder::new().prefix(".tidemark").tempfile_in(folder)?;
            fs::copy(path, &copy)?;
            copy.as_file().sync_all()?;
            rename_to_free_name(copy.path(), archive, name)?;
            fs::remove_file(path)
        }
        moved => moved,
    }
}

fn rename_to_free_name(path: &Path, archive: &Path, name: &str) -> io::Result<()> {
    for target in archive_names(name).map(|name| archive.join(name)) {
        match rename_unless_taken(path, &target) {
            Err(error) if error.kind() == ErrorKind::AlreadyExists => {}
            renamed => return renamed.and_then(|()| sync_name(&target)),
        }
    }
    Err(ErrorKind::AlreadyExists.into())
}

fn rename_unless_taken(from: &Path, to: &Path) -> io::Result<()> {
    #[cfg(target_os = "linux")]
    {
        use std::ffi::CString;
        use std::os::unix::ffi::OsStrExt;
        let (from, to) =
            (CString::new(from.as_os_str().as_bytes())?, CString::new(to.as_os_str().as_bytes())?);
        let (here, flags) = (libc::AT_FDCWD, libc::RENAME_NOREPLACE);
        // SAFETY: both paths end in a NUL and outlive the call.
        if unsafe { libc::syscall(libc::SYS_renameat2, here, from.as_ptr(), here, to.as_ptr(), flags) } == 0 {
            return Ok(());
        }
    }
    // Some file systems lack `renameat2`. If it failed for another reason, the plain rename fails too and says why.
    if to.symlink_metadata().is_ok() { Err(ErrorKind::AlreadyExists.into()) } else { fs::rename(from, to) }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn jobs_that_share_an_archive_replace_none_of_each_other_s_files() {
        let root = tempfile::tempdir().unwrap();
        let (root, archive) = (root.path(), &root.path().join("done"));
        std::thread::scope(|scope| {
            for job in 0..4 {
                scope.spawn(move || {
                    for round in 0..25 {
                        fs::write(root.join(job.to_string()), (job * 25 + round).to_string()).unwrap();
                        move_into(archive, "a.csv", &root.join(job.to_string())).unwrap();
                    }
                });
            }
        });
        let texts =
            fs::read_dir(archive).unwrap().map(|file| fs::read_to_string(file.unwrap().path()).unwrap());
        let mut kept = Vec::from_iter(texts.map(|text| text.parse::<i32>().unwrap()));
        kept.sort_unstable();
        assert_eq!(kept, Vec::from_iter(0..100));
    }
}
