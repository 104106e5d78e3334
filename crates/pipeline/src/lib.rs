//! Turns a pipeline file into a checked [`Pipeline`], or into errors that point at the line.
//!
//! Names and types are settled here, so no service meets a mistake in the file. It never talks to a server.
//!
//! `file` reads TOML into items that know their place in the file, `sql` compiles expressions, and `check` uses
//! both to build the types in `plan`, a section at a time.

mod ca_file;
mod check;
mod env;
mod file;
mod plan;
mod sql;

use std::io::Read;
use std::path::Path;

pub use ca_file::read_ca_file;
pub use plan::*;

/// Far more than any pipeline needs; a larger file is probably data, named by mistake.
const MAX_FILE_BYTES: usize = 4 << 20;

/// What is wrong with a pipeline file. `Display` gives the whole report, with the lines.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Error(String);

impl Pipeline {
    /// Reads and checks a file, with variables from the process's environment.
    pub fn load(path: &Path) -> Result<Self, Error> {
        let text = read(path).map_err(|reason| Error(format!("{}: {reason}", path.display())))?;
        Self::parse(&text, path, &|name| std::env::var(name).ok())
    }

    /// Checks the text of a file. `path` names it in errors, and the paths in it are relative to `path`.
    pub fn parse(text: &str, path: &Path, env: &dyn Fn(&str) -> Option<String>) -> Result<Self, Error> {
        let text = file::with_line_feeds(text.trim_start_matches('\u{feff}'));
        let root =
            file::parse(&text, env).map_err(|error| Error(file::syntax_report(&error, &text, path)))?;
        check::pipeline(&root, path, env).map_err(|mistakes| Error(mistakes.report(&text, &root, path)))
    }
}

fn read(path: &Path) -> Result<String, String> {
    let mut bytes = Vec::new();
    std::fs::File::open(path)
        .and_then(|file| file.take(MAX_FILE_BYTES as u64 + 1).read_to_end(&mut bytes))
        .map_err(|error| format!("cannot read the pipeline file: {error}"))?;
    if bytes.len() > MAX_FILE_BYTES {
        return Err(format!("this is larger than {MAX_FILE_BYTES} bytes, so it is no pipeline file"));
    }
    file::decode(&bytes)
}
