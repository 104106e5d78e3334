//! Earlier releases, which `deploy/local/releases.py` builds from git history.

use std::path::PathBuf;
use std::process::{Command, Stdio};

use serde::Deserialize;

#[derive(Clone, Debug, Deserialize)]
pub struct Release {
    pub name: String,
    /// Its own `pipelines/` folder.
    pub pipelines: PathBuf,
    binaries: PathBuf,
}

impl Release {
    /// Those that `make` has named in `TIDEMARK_TEST_RELEASES`, oldest first. `make test` names none.
    pub fn all() -> Vec<Self> {
        let listed = std::env::var("TIDEMARK_TEST_RELEASES").unwrap_or_else(|_| "[]".to_owned());
        serde_json::from_str(&listed).expect("the output of deploy/local/releases.py")
    }

    /// The same call as `command`, made with this release's program.
    pub fn in_place_of(&self, command: &Command) -> Command {
        let program = PathBuf::from(command.get_program());
        let mut older = Command::new(self.binaries.join(program.file_name().expect("a program's name")));
        older.args(command.get_args()).stdin(Stdio::null());
        for (key, value) in command.get_envs() {
            match value {
                Some(value) => older.env(key, value),
                None => older.env_remove(key),
            };
        }
        if let Some(folder) = command.get_current_dir() {
            older.current_dir(folder);
        }
        older
    }
}
