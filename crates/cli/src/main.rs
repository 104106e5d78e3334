//! The `tidemark` command: every service in one program, and the tools around them.
//!
//! It only reads arguments and prints. What a job does belongs to its service.

mod commands;
mod input;
mod services;
mod table;

use std::process::ExitCode;

use clap::{CommandFactory, Parser};

use self::commands::{check, reset, retry, run, schema, send, status, tail, topics, up};

const EXAMPLES: &str = "\
Examples:
  tidemark generate ads --count 100000 --start -1h --output events.jsonl
  tidemark run pipelines/per-minute.toml --input ad_events=events.jsonl
  tidemark up pipelines/ads.toml
  tidemark tail pipelines/ads.toml anomaly_alerts

Exit codes: 0 done, 1 failed, 2 wrong call or pipeline file.";

/// Exact, fresh figures in ClickHouse from events on Kafka, driven by one pipeline file.
#[derive(Parser)]
#[command(name = "tidemark", version, after_help = EXAMPLES)]
enum Command {
    Check(check::Args),
    Run(run::Args),
    Up(up::Args),
    Topics(topics::Args),
    Schema(schema::Args),
    Send(send::Args),
    Tail(tail::Args),
    /// Make seeded sample events, for a file or a topic
    Generate(Box<tidemark_generator::Args>),
    Status(status::Args),
    Reset(reset::Args),
    Retry(retry::Args),
    /// Print a script that completes these commands in a shell
    #[command(after_help = "Example:\n  source <(tidemark completions bash)")]
    Completions {
        shell: clap_complete::Shell,
    },
}

fn main() -> ExitCode {
    tidemark_runtime::exit_code(match Command::parse() {
        Command::Check(args) => check::run(&args),
        Command::Run(args) => run::run(&args),
        Command::Up(args) => up::run(&args),
        Command::Topics(args) => topics::run(&args),
        Command::Schema(args) => schema::run(&args),
        Command::Send(args) => send::run(&args),
        Command::Tail(args) => tail::run(&args),
        Command::Generate(args) => tidemark_generator::run(*args),
        Command::Status(args) => status::run(&args),
        Command::Reset(args) => reset::run(&args),
        Command::Retry(args) => retry::run(&args),
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Command::command(), "tidemark", &mut script);
            commands::print(&String::from_utf8_lossy(&script))
        }
    })
}
