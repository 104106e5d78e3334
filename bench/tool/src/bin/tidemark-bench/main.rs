//! What the benchmark's driver needs of Kafka. It knows no system under test, only their topics.

mod delay;
mod delay_tracker;
mod encode;
mod read;
mod relay;
mod topics;
mod write;

use clap::{Parser, Subcommand};
// Linking it is enough: it replaces `malloc`, for Rust and for librdkafka.
use mimalloc as _;

#[derive(Parser)]
struct Command {
    brokers: String,
    #[command(subcommand)]
    action: Action,
}

#[derive(Subcommand)]
enum Action {
    /// Create a topic
    Create { topic: String, partitions: i32 },
    /// Delete every topic but the named ones and Kafka's own
    KeepOnly { topics: Vec<String> },
    /// Send the lines of standard input, keyed by their user_id
    Load {
        topic: String,
        #[command(flatten)]
        shape: write::Shape,
    },
    /// Read a topic as fast as librdkafka can, and print how many records it has
    Count { topic: String },
    /// Print a topic's JSON objects, each with its `offset`
    Dump { topic: String },
    /// Send ad events on a fixed schedule, and time how soon each is counted
    Delay(delay::Args),
    /// Send events through a filter, and time how soon each comes out
    Relay(relay::Args),
}

fn main() -> anyhow::Result<()> {
    let Command { brokers, action } = Command::parse();
    match action {
        Action::Create { topic, partitions } => topics::create(&brokers, &topic, partitions),
        Action::KeepOnly { topics } => topics::keep_only(&brokers, &topics),
        Action::Load { topic, shape } => write::load(&brokers, &topic, &shape),
        Action::Count { topic } => read::count(&brokers, &topic).map(|records| println!("{records}")),
        Action::Dump { topic } => read::dump(&brokers, &topic),
        Action::Delay(args) => delay::run(&brokers, &args),
        Action::Relay(args) => relay::run(&brokers, &args),
    }
}
