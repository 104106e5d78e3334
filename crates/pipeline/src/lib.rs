//! Turns a pipeline file into a checked [`Pipeline`], or into errors that point at the line.
//!
//! Names and types are settled here, so no service meets a mistake in the file. It never talks to a server.

mod plan;

use std::path::Path;

pub use plan::*;

/// What is wrong with a pipeline file. `Display` gives the whole report, with the lines.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Error(String);

impl Pipeline {
    /// Reads and checks a file, with variables from the process's environment.
    pub fn load(path: &Path) -> Result<Self, Error> {
        let text =
            std::fs::read_to_string(path).map_err(|error| Error(format!("{}: {error}", path.display())))?;
        Self::parse(&text, path, &|name| std::env::var(name).ok())
    }

    /// Checks the text of a file. `path` names it in errors, and look-up tables are relative to it.
    pub fn parse(_text: &str, path: &Path, _env: &dyn Fn(&str) -> Option<String>) -> Result<Self, Error> {
        Err(Error(format!("{}: pipeline files cannot be read yet", path.display())))
    }
}
