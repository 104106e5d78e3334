//! A million generated events, some broken, against a recount that shares no code with the product.

use std::collections::BTreeMap;

use jiff::Timestamp;
use serde::Deserialize;
use serde_json::value::RawValue;
use tidemark_e2e::{Process, Record, command, sandbox, wait_until};

const EVENTS: usize = 1_000_000;
const ROUNDS: usize = 4;

#[derive(Deserialize)]
struct Event<'a> {
    timestamp: &'a str,
    event_type: &'a str,
    country: &'a str,
    ad_format: &'a str,
    #[serde(borrow)]
    revenue: &'a RawValue,
}

/// The count and the revenue in millionths for each minute and segment.
#[derive(Default)]
struct Recount<'a> {
    groups: BTreeMap<(i64, [&'a str; 3]), (u64, u64)>,
    broken: usize,
}

impl<'a> Recount<'a> {
    fn add(&mut self, line: &'a str) {
        let event = serde_json::from_str::<Event<'a>>(line).ok();
        let Some((time, event)) =
            event.and_then(|event| Some((event.timestamp.parse::<Timestamp>().ok()?, event)))
        else {
            return self.broken += 1;
        };
        let (whole, fraction) = event.revenue.get().split_once('.').unwrap_or((event.revenue.get(), ""));
        let millionths: u64 = format!("{whole}{fraction:0<6}").parse().unwrap();
        let key = (time.as_second() / 60 * 60, [event.event_type, event.country, event.ad_format]);
        let (count, revenue) = self.groups.entry(key).or_default();
        (*count, *revenue) = (*count + 1, *revenue + millionths);
    }

    fn rows(&self) -> Vec<String> {
        let row = |((start, segment), (count, revenue)): (&(i64, [&str; 3]), &(u64, u64))| {
            // In ten-thousandths, a half rounded up.
            let mean = (revenue + 50 * count) / (100 * count);
            let (segment, mean) = (segment.join("\t"), mean as f64 / 1e4);
            format!("{start}\t{segment}\t{count}\t{revenue}\t{mean}")
        };
        self.groups.iter().map(row).collect()
    }
}

const ROWS: &str = "SELECT toUnixTimestamp(window_start), event_type, country, ad_format, event_count, \
                    toInt64(total_revenue * 1000000), avg_revenue FROM ad_events_aggregated ORDER BY 1, 2, 3, 4";

#[test]
fn a_million_events_are_exact_though_the_aggregator_and_the_sink_are_killed() {
    let sandbox = sandbox!();
    let changes =
        "kafka.partitions = 3\nstream.ad_events.idle = '1h'\nstore.dead_letters.from = 'dead_letters'";
    let file = sandbox.shipped_pipeline_with("per-minute.toml", changes);
    let flags =
        format!("ads --count {EVENTS} --rate 500 --malformed 0.001 --start 2025-04-20T14:00:00Z --output -");
    let text = Process::run(command("tidemark-generator").args(flags.split(' '))).assert_success().stdout;
    let lines: Vec<&str> = text.lines().collect();
    assert_eq!(lines.len(), EVENTS);
    sandbox.create_topic("ad-events", 3);

    let stored = || {
        let sum = sandbox.clickhouse.try_query("SELECT sum(event_count) FROM ad_events_aggregated");
        sum.map_or(0, |sum| sum.parse::<usize>().unwrap())
    };
    let start = || ["aggregator", "clickhouse-sink"].map(|service| sandbox.service(service, &file));
    for (round, part) in lines.chunks(EVENTS / ROUNDS).enumerate() {
        sandbox.produce(
            "ad-events",
            (0..).zip(part).map(|(number, line)| Record::new(*line).partition(number % 3)),
        );
        if round > 0 {
            // Both die as soon as they have stored something new, with a backlog still before them.
            let (before, mut services) = (stored(), start());
            wait_until("more rows in ClickHouse", || stored() > before);
            services.iter_mut().for_each(|service| service.kill());
        }
    }

    let _services = start();
    let mut recount = Recount::default();
    lines.iter().for_each(|line| recount.add(line));
    assert!(recount.broken > 500, "{}", recount.broken);
    wait_until("every event in ClickHouse", || stored() >= EVENTS - recount.broken);
    let (found, expected) = (sandbox.clickhouse.query(ROWS), recount.rows());
    found.lines().zip(&expected).for_each(|(found, expected)| assert_eq!(found, expected));
    assert_eq!(found.lines().count(), expected.len());
    sandbox.clickhouse.wait_for("SELECT count() FROM dead_letters", &recount.broken.to_string());
    super::assert_nothing_late(&sandbox);
}
