use std::process::ExitCode;

use clap::Parser;

/// Seeded sample events, into Kafka or files
#[derive(Parser)]
#[command(version)]
struct Command {
    #[command(flatten)]
    args: tidemark_generator::Args,
}

fn main() -> ExitCode {
    tidemark_runtime::exit_code(tidemark_generator::run(Command::parse().args))
}
