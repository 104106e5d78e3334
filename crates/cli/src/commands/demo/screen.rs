//! What the demo prints: the newest window of one aggregate every few seconds, and alerts as they come.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use serde_json::Value;
use tidemark_engine::log::Seek;
use tidemark_kafka::Cluster;
use tidemark_pipeline::{JobKind, Pipeline, Stream};
use tidemark_runtime::Stop;

use crate::commands::print;
use crate::table;
use crate::tail::{LONGEST_WAIT, Tail};

const PERIOD: Duration = Duration::from_secs(3);
const ROWS: usize = 6;
/// A replayed hour can hold thousands of alerts, so each period shows only this many.
const ALERTS: usize = 10;

pub struct Screen {
    results: Option<(Tail, NewestWindow)>,
    alerts: Vec<Tail>,
    pub footer: String,
}

impl Screen {
    pub fn new(cluster: &Cluster, pipeline: &Pipeline) -> anyhow::Result<Self> {
        let made = |is_wanted: fn(&JobKind) -> bool| {
            pipeline.jobs.iter().filter(move |job| is_wanted(&job.kind)).filter_map(|job| job.made())
        };
        let tail = |stream: &Arc<Stream>| Tail::new(cluster, pipeline, stream, Seek::End, false);
        let shown =
            made(|kind| matches!(kind, JobKind::Aggregate(aggregate) if aggregate.window.is_some())).next();
        let window = |stream: &Arc<Stream>| NewestWindow {
            stream: Arc::clone(stream),
            start: String::new(),
            rows: BTreeMap::new(),
        };
        Ok(Self {
            results: shown.map(tail).transpose()?.zip(shown.map(window)),
            alerts: made(|kind| matches!(kind, JobKind::Detect(_))).map(tail).collect::<Result<_, _>>()?,
            footer: String::new(),
        })
    }

    pub fn show(&mut self, stop: &Stop, is_over: impl Fn() -> bool) -> anyhow::Result<()> {
        let (mut printed, mut has_news) = (Instant::now(), false);
        let (mut period_began, mut alerts) = (Instant::now(), 0);
        while !stop.is_requested() && !is_over() {
            for tail in &mut self.alerts {
                for line in tail.take_json()?.iter().filter_map(|record| alert_line(record)) {
                    alerts += 1;
                    if alerts <= ALERTS {
                        print(&line)?;
                    }
                }
            }
            if period_began.elapsed() >= PERIOD {
                if alerts > ALERTS {
                    print(&format!("... and {} more alerts began or ended\n", alerts - ALERTS))?;
                }
                (period_began, alerts) = (Instant::now(), 0);
            }
            if let Some((tail, window)) = &mut self.results {
                for record in tail.take_json()? {
                    window.take(record);
                    has_news = true;
                }
                if has_news && printed.elapsed() >= PERIOD {
                    print(&format!("\n{}{}\n", window.render(), self.footer))?;
                    (printed, has_news) = (Instant::now(), false);
                }
            }
            std::thread::park_timeout(LONGEST_WAIT);
        }
        Ok(())
    }
}

fn alert_line(record: &[u8]) -> Option<String> {
    let alert: Value = serde_json::from_slice(record).ok()?;
    let label = match alert["status"].as_str()? {
        "firing" => "ALERT",
        "resolved" => "ended",
        _ => return None,
    };
    let message = tidemark_core::text::escape(alert["message"].as_str()?);
    Some(format!("{label} {} UTC  {message}\n", alert["window_start"].as_str()?.get(11..19)?))
}

struct NewestWindow {
    stream: Arc<Stream>,
    start: String,
    /// Each group's last record, with the value of the last figure to rank it by.
    rows: BTreeMap<Vec<String>, (f64, Vec<u8>)>,
}

impl NewestWindow {
    fn take(&mut self, record: Vec<u8>) {
        let row: Value = serde_json::from_slice(&record).unwrap_or_default();
        let start = row["window_start"].as_str().unwrap_or_default();
        if start > self.start.as_str() {
            (self.start, self.rows) = (start.to_owned(), BTreeMap::new());
        }
        if start == self.start {
            let key = self
                .stream
                .key
                .iter()
                .map(|column| row[&self.stream.schema[*column].name].to_string())
                .collect();
            let last_figure =
                table::shown_fields(&self.stream, true).into_iter().rfind(|field| field.ty.is_numeric());
            self.rows.insert(
                key,
                (last_figure.and_then(|field| row[&field.name].as_f64()).unwrap_or_default(), record),
            );
        }
    }

    fn render(&self) -> String {
        let mut fields = table::shown_fields(&self.stream, true);
        fields.retain(|field| field.name != "window_end");
        let mut rows: Vec<_> = self.rows.values().collect();
        rows.sort_by(|left, right| right.0.total_cmp(&left.0));
        let table =
            table::render(&fields, rows.iter().take(ROWS).map(|(_, record)| table::cells(&fields, record)));
        format!(
            "{}: the newest window, {} of its {} rows\n{table}",
            self.stream.name,
            rows.len().min(ROWS),
            rows.len()
        )
    }
}
