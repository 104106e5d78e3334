//! The `tidemark-generator` command.

use std::process::ExitCode;

use clap::Parser;

/// Seeded sample events, into Kafka or files
#[derive(Parser)]
#[command(version)]
struct Command {
    #[command(flatten)]
    args: crate::Args,
}

/// The whole `main` of the service.
pub fn main() -> ExitCode {
    tidemark_runtime::exit_code(crate::run(Command::parse().args))
}
