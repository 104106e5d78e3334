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
    match tidemark_generator::run(Command::parse().args) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error:#}");
            ExitCode::FAILURE
        }
    }
}
