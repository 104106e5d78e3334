//! Sends ad events on a fixed schedule and watches for their counts.
//!
//! For each rate it prints `measuring` when the lead-in is over, `sent` after the last event, and then a
//! line of JSON once every event has been counted.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use anyhow::{Context, anyhow, ensure};
use rdkafka::Message;
use rdkafka::error::KafkaError;
use tidemark_bench::{PATIENCE, Reader};
use tidemark_core::{EventTime, Span};
use tidemark_generator::{Kind, Options, Records, When};

use crate::delay_tracker::{DelayTracker, percentile};
use crate::write::{Shape, Writer};

const TICK: Duration = Duration::from_millis(1);
/// The default of Java's producer and of librdkafka.
const LINGER_MS: u32 = 5;
/// Each query takes processor time from the system under test.
const BETWEEN_QUERIES: Duration = Duration::from_millis(20);

#[derive(Clone, clap::Args)]
pub struct Args {
    input: String,
    /// A topic, or with --clickhouse a table
    results: String,
    #[arg(long, value_name = "URL")]
    clickhouse: Option<String>,
    /// Events a second; one phase for each
    #[arg(long, required = true)]
    rate: Vec<f64>,
    /// How long each phase runs before it is measured
    #[arg(long)]
    lead_in: Span,
    #[arg(long)]
    length: Span,
}

#[derive(Clone, Default)]
struct Shared(Arc<Mutex<DelayTracker>>);

impl Shared {
    fn lock(&self) -> MutexGuard<'_, DelayTracker> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

fn now() -> EventTime {
    EventTime(jiff::Timestamp::now().as_microsecond())
}

pub fn run(brokers: &str, args: &Args) -> anyhow::Result<()> {
    let tracker = Shared::default();
    let watcher = watch(brokers, args, tracker.clone())?;
    let writer = Writer::open(brokers, &args.input, LINGER_MS, &Shape::live())?;
    for &rate in &args.rate {
        let from = send(&writer, &tracker, rate, args)?;
        println!("sent");
        writer.flush()?;
        let ended = Instant::now();
        loop {
            if watcher.is_finished() {
                return watcher.join().unwrap_or_else(|_| Err(anyhow!("the reader of results panicked")));
            }
            let uncounted = tracker.lock().uncounted();
            if uncounted == 0 {
                break;
            }
            ensure!(
                ended.elapsed() < 2 * PATIENCE,
                "at {rate} a second, {uncounted} events were never counted"
            );
            thread::sleep(10 * TICK);
        }
        let delays = tracker.lock().delays(from);
        let millis = |percent| percentile(&delays, percent).map(|delay| delay.0 as f64 / 1e3);
        println!(
            "{}",
            serde_json::json!({ "counted": delays.len(), "p50_ms": millis(50), "p99_ms": millis(99) })
        );
    }
    Ok(())
}

/// Returns the time at which the lead-in ended.
fn send(writer: &Writer, tracker: &Shared, rate: f64, args: &Args) -> anyhow::Result<EventTime> {
    let options =
        Options { rate, until: Some(When::After(args.lead_in + args.length)), ..Options::new(Kind::Ads) };
    let mut records = Records::new(&options, now())?;
    let from = records.start() + args.lead_in;
    let mut measuring = false;
    while let Some(record) = records.next_record() {
        let early = record.due - now();
        if early > Span::ZERO {
            thread::sleep(early.to_duration().max(TICK));
        }
        if record.due >= from && !std::mem::replace(&mut measuring, true) {
            println!("measuring");
        }
        tracker.lock().sent(record.bytes, record.due)?;
        writer.send(record.bytes)?;
    }
    Ok(from)
}

/// The thread ends only on an error.
fn watch(brokers: &str, args: &Args, tracker: Shared) -> anyhow::Result<JoinHandle<anyhow::Result<()>>> {
    if let Some(url) = args.clickhouse.clone() {
        let table = args.results.clone();
        return Ok(thread::spawn(move || watch_table(&url, &table, &tracker)));
    }
    // A waiting fetch is answered as soon as a transaction commits, so a long wait adds no delay.
    let settings = [("enable.partition.eof", "false"), ("fetch.wait.max.ms", "500")];
    let reader = Reader::open(brokers, &args.results, &settings)?;
    Ok(thread::spawn(move || {
        for record in reader.consumer.iter() {
            let seen = now();
            tracker.lock().saw(record?.payload().context("a result is empty")?, seen)?;
        }
        Err(KafkaError::Canceled.into())
    }))
}

fn watch_table(url: &str, table: &str, tracker: &Shared) -> anyhow::Result<()> {
    let query = format!(
        "SELECT window_start, event_type, country, ad_format, event_count FROM {table} \
         SETTINGS date_time_output_format = 'iso', output_format_json_quote_64bit_integers = 0 FORMAT JSONEachRow"
    );
    let http = reqwest::blocking::Client::builder().no_proxy().timeout(PATIENCE).build()?;
    loop {
        let answer = http.post(url).body(query.clone()).send()?;
        let (status, rows) = (answer.status(), answer.text()?);
        let seen = now();
        // The sink may not have made its table yet.
        if !rows.contains("UNKNOWN_TABLE") && !rows.contains("UNKNOWN_DATABASE") {
            ensure!(status.is_success(), "ClickHouse answered {status}: {rows}");
            rows.lines().try_for_each(|row| tracker.lock().saw(row.as_bytes(), seen))?;
        }
        thread::sleep(BETWEEN_QUERIES);
    }
}
