//! What goes wrong with the files that hold a copy's state.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::process::Command;

/// Less than the state of any one partition, so a copy spills however few of them it is given.
pub const LEAST_MEMORY: &str = "0.2kB";

/// So little that each service spills often. Those that get the bursts still make large commits with theirs.
pub fn memory(service: &str) -> &'static str {
    if matches!(service, "transformer" | "joiner") { "30kB" } else { LEAST_MEMORY }
}

pub const DISK_IS_FULL: &str = "No space left on device";

#[derive(Clone, Copy, Debug)]
pub enum Damage {
    Delete,
    Truncate,
    Corrupt,
}

pub const DAMAGES: [Damage; 3] = [Damage::Delete, Damage::Truncate, Damage::Corrupt];

fn files(folder: &Path) -> Vec<PathBuf> {
    let paths = fs::read_dir(folder).into_iter().flatten().flatten().map(|entry| entry.path());
    paths.flat_map(|path| if path.is_dir() { files(&path) } else { vec![path] }).collect()
}

/// Strikes two files in three. The copy may be removing them meanwhile. Says how many it struck.
pub fn damage(cache: &Path, damage: Damage, pick: usize) -> usize {
    let strike = |path: &PathBuf| {
        let file = File::options().read(true).write(true).open(path).ok()?;
        let (place, mut byte) = ((pick as u64).checked_rem(file.metadata().ok()?.len())?, [0]);
        match damage {
            Damage::Delete => fs::remove_file(path),
            Damage::Truncate => file.set_len(place),
            Damage::Corrupt => {
                file.read_exact_at(&mut byte, place).and_then(|()| file.write_all_at(&[!byte[0]], place))
            }
        }
        .ok()
    };
    let files = files(cache);
    files.iter().zip(pick..).filter(|(_, number)| number % 3 > 0).filter_map(|(path, _)| strike(path)).count()
}

/// The same command, with a file system of one page at `cache` that no other process sees.
pub fn on_a_small_disk(command: &Command, cache: &Path) -> Command {
    fs::create_dir_all(cache).unwrap();
    let mut wrapped = Command::new("unshare");
    wrapped.args([
        "--map-root-user",
        "--mount",
        "sh",
        "-c",
        r#"mount -t tmpfs -o size=4k tmpfs "$0" && exec "$@""#,
    ]);
    wrapped.arg(cache).arg(command.get_program()).args(command.get_args());
    for (name, value) in command.get_envs() {
        match value {
            Some(value) => wrapped.env(name, value),
            None => wrapped.env_remove(name),
        };
    }
    wrapped
}

/// Many containers forbid it.
pub fn can_make_a_small_disk() -> bool {
    let folder = tempfile::tempdir().unwrap();
    on_a_small_disk(&Command::new("true"), folder.path()).output().is_ok_and(|it| it.status.success())
}
