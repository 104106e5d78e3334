//! Opens the files that a command line names.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use anyhow::Context;
use indicatif::{ProgressBar, ProgressStyle};

/// Shows how much of the files has been read, if standard error is a terminal.
pub struct Inputs(ProgressBar);

impl Inputs {
    pub fn new() -> anyhow::Result<Self> {
        let style = ProgressStyle::with_template("{wide_bar} {bytes}/{total_bytes} {bytes_per_sec}")?;
        Ok(Self(ProgressBar::new(0).with_style(style)))
    }

    /// Gives the name for messages, and the bytes. `-` is standard input.
    pub fn open(&self, path: &Path) -> anyhow::Result<(String, Box<dyn Read + Send>)> {
        if path == Path::new("-") {
            return Ok(("standard input".to_owned(), Box::new(std::io::stdin())));
        }
        let name = path.display().to_string();
        let file = File::open(path).with_context(|| format!("cannot read {name}"))?;
        let metadata = file.metadata()?;
        anyhow::ensure!(!metadata.is_dir(), "{name} is a folder; name the files in it");
        self.0.inc_length(metadata.len());
        Ok((name, Box::new(self.0.wrap_read(file))))
    }
}

impl Drop for Inputs {
    fn drop(&mut self) {
        self.0.finish_and_clear();
    }
}
