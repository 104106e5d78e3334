//! The command line of `tidemark generate` and `tidemark-generator`.

use std::path::PathBuf;

use anyhow::{bail, ensure};

use crate::files;
use crate::options::{Options, When};
use crate::pace::{Pace, now};
use crate::records::Records;

#[derive(Clone, Debug, clap::Args)]
pub struct Args {
    #[command(flatten)]
    pub options: Options,
    /// Write JSON Lines here in place of Kafka: a file, `-`, or for `shop` a folder
    #[arg(long, short, value_name = "PATH", help_heading = "Output")]
    pub output: Option<PathBuf>,
    /// Never wait for the clock, as with --output. With --count and no --start, event time ends now
    #[arg(long, help_heading = "Output")]
    pub fast: bool,
    /// Wait for the clock with --output too
    #[arg(long, conflicts_with = "fast", help_heading = "Output")]
    pub live: bool,
}

pub fn run(args: Args) -> anyhow::Result<()> {
    let fast = args.fast || (args.output.is_some() && !args.live);
    let mut options = args.options;
    if fast && options.start.is_none() {
        // Times far ahead of the clock would be dead letters.
        options.start = options.count.map(|count| When::Ago(options.time_for(count)));
    }
    let mut records = Records::new(&options, now())?;
    let Some(path) = args.output else {
        bail!("give --output");
    };
    let ends = options.count.is_some() || options.until.is_some();
    ensure!(ends || !fast || files::is_stdout(&path), "this would fill the disk: give --count or --until");
    files::write(&mut records, Pace::new(fast), &path)
}
