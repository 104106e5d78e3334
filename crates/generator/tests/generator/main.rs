//! The generator as its users see it: flags in, JSON out.

mod ads;
mod command;
mod delivery;
mod others;

use clap::Parser;
use serde_json::Value;
use tidemark_core::EventTime;
use tidemark_generator::{Options, Records};

/// 2025-04-20T14:00:00Z
const NOW: i64 = 1_745_157_600_000_000;
const SECOND: i64 = 1_000_000;

#[derive(Parser)]
struct Flags {
    #[command(flatten)]
    options: Options,
}

fn options(flags: &str) -> anyhow::Result<Options> {
    Ok(Flags::try_parse_from(["generate"].into_iter().chain(flags.split(' ')))?.options)
}

fn open(flags: &str) -> anyhow::Result<Records> {
    Records::new(&options(flags)?, EventTime(NOW))
}

/// Each record's stream and text.
fn records(flags: &str) -> Vec<(&'static str, String)> {
    let mut records = open(flags).unwrap();
    let streams = records.kind().streams();
    let next =
        || records.next_record().map(|r| (streams[r.stream], String::from_utf8(r.bytes.into()).unwrap()));
    std::iter::from_fn(next).collect()
}

fn lines(flags: &str) -> Vec<String> {
    records(flags).into_iter().map(|(_, line)| line).collect()
}

fn events(flags: &str) -> Vec<Value> {
    lines(flags).iter().map(|line| serde_json::from_str(line).unwrap()).collect()
}

/// Microseconds after `NOW`.
fn micros(time: &str) -> i64 {
    time.parse::<jiff::Timestamp>().unwrap().as_microsecond() - NOW
}

fn time(event: &Value) -> i64 {
    micros(event.get("timestamp").unwrap_or(&event["time"]).as_str().unwrap())
}

/// Fails if `hits` is more than four standard deviations from what `share` leads one to expect.
#[track_caller]
fn assert_share(what: &str, hits: usize, trials: usize, share: f64) {
    let expected = trials as f64 * share;
    let deviation = (expected * (1.0 - share)).sqrt();
    assert!(expected > 50.0, "{what}: too few trials to tell");
    assert!((hits as f64 - expected).abs() <= 4.0 * deviation, "{what}: {hits} of {trials} is not {share}");
}
