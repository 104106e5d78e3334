//! Sends events one at a time through a filter that keeps impressions, and times each until it comes out.
//!
//! It prints the same three lines as `delay`.

use std::collections::BTreeMap;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, ensure};
use rdkafka::Message;
use tidemark_bench::{PATIENCE, Reader};
use tidemark_core::Span;

use crate::delay_tracker::percentile;
use crate::write::{Shape, Writer};

#[derive(clap::Args)]
pub struct Args {
    input: String,
    results: String,
    /// Events a second
    #[arg(long)]
    rate: f64,
    /// How long it runs before it is measured
    #[arg(long)]
    lead_in: Span,
    #[arg(long)]
    length: Span,
}

fn is_kept(number: u64) -> bool {
    !number.is_multiple_of(10)
}

pub fn run(brokers: &str, args: &Args) -> anyhow::Result<()> {
    let count = |span: Span| (span.as_seconds() * args.rate) as u64;
    let (first, end) = (count(args.lead_in), count(args.lead_in + args.length));
    let settings = [("enable.partition.eof", "false"), ("fetch.wait.max.ms", "500")];
    let reader = Reader::open(brokers, &args.results, &settings)?;
    let writer = Writer::open(brokers, &args.input, 0, &Shape::live())?;
    let began = Instant::now();
    let due = |number: u64| began + Duration::from_secs_f64(number as f64 / args.rate);
    let seen = thread::scope(|scope| {
        let watcher = scope.spawn(|| watch(&reader, end, due(end) + PATIENCE));
        for number in 0..end {
            thread::sleep(due(number).saturating_duration_since(Instant::now()));
            if number == first {
                println!("measuring");
            }
            let kind = if is_kept(number) { "impression" } else { "click" };
            writer.send(
                format!(r#"{{"n":{number},"user_id":"U{number}","event_type":"{kind}"}}"#).as_bytes(),
            )?;
        }
        println!("sent");
        writer.flush()?;
        watcher.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    })?;
    let delay = |(number, at): (&u64, &Instant)| Span((*at - due(*number)).as_micros() as i64);
    let mut delays: Vec<_> = seen.range(first..).map(delay).collect();
    delays.sort_unstable();
    let millis = |percent| percentile(&delays, percent).map(|delay| delay.0 as f64 / 1e3);
    println!(
        "{}",
        serde_json::json!({ "counted": delays.len(), "p50_ms": millis(50), "p99_ms": millis(99) })
    );
    Ok(())
}

/// When each event that the filter must keep was first seen.
fn watch(reader: &Reader, end: u64, deadline: Instant) -> anyhow::Result<BTreeMap<u64, Instant>> {
    let (mut seen, wanted) = (BTreeMap::new(), (0..end).filter(|number| is_kept(*number)).count());
    while seen.len() < wanted {
        ensure!(Instant::now() < deadline, "{} events never came out", wanted - seen.len());
        let Some(record) = reader.consumer.poll(Duration::from_millis(100)) else { continue };
        let (now, record) = (Instant::now(), record?);
        let row: serde_json::Value = serde_json::from_slice(record.payload().context("a result is empty")?)?;
        let number = row["n"].as_u64().filter(|number| *number < end && is_kept(*number));
        seen.entry(number.with_context(|| format!("{row} should not have come out"))?).or_insert(now);
    }
    Ok(seen)
}
