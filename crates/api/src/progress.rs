//! Each job's progress. Kafka is asked only while somebody is looking, and at most once a second.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use tidemark_admin::status::{Freshness, JobStatus, StatusReader};
use tidemark_core::{EventTime, Span, Value};
use tidemark_kafka::Cluster;
use tidemark_pipeline::Pipeline;
use tidemark_runtime::now;
use tokio::sync::{Mutex, oneshot};

use crate::failure::Failure;
use crate::result_set::ResultSet;

const FRESH: Span = Span::seconds(1);
/// A rate is taken over the readings of this long, or else over the last two.
const RATE_SPAN: Span = Span::seconds(15);
const TIMEOUT: Duration = Duration::from_secs(10);
const COLUMNS: [&str; 13] = [
    "job",
    "copies",
    "rows_per_second",
    "lag",
    "watermark",
    "rows_in",
    "used",
    "filtered",
    "duplicate",
    "late",
    "rejected",
    "newest_event",
    "waiting_since",
];

type Reading = (JobStatus, Freshness);

pub struct Progress(Arc<Mutex<Readings>>);

struct Readings {
    pipeline: Arc<Pipeline>,
    reader: Option<StatusReader>,
    /// The oldest first.
    recent: VecDeque<(EventTime, Vec<Reading>)>,
}

impl Progress {
    pub fn new(pipeline: &Arc<Pipeline>) -> Self {
        let readings = Readings { pipeline: Arc::clone(pipeline), reader: None, recent: VecDeque::new() };
        Self(Arc::new(Mutex::new(readings)))
    }

    pub async fn read(&self) -> Result<ResultSet, Failure> {
        let reading = async {
            let mut readings = Arc::clone(&self.0).lock_owned().await;
            if readings.recent.back().is_some_and(|(time, _)| (Span::ZERO..FRESH).contains(&(now() - *time)))
            {
                return Some(Ok(readings.result_set()));
            }
            // A plain thread, not `spawn_blocking`: a stop would have to wait for such a task while Kafka is down.
            let (sender, receiver) = oneshot::channel();
            std::thread::spawn(move || {
                sender.send(readings.refresh().map(|()| readings.result_set())).is_ok()
            });
            receiver.await.ok()
        };
        match tokio::time::timeout(TIMEOUT, reading).await {
            Ok(Some(outcome)) => outcome.map_err(|error| Failure::unavailable(error.to_string())),
            _ => Err(Failure::unavailable(format!("Kafka gave no answer in {TIMEOUT:?}"))),
        }
    }
}

impl Readings {
    fn refresh(&mut self) -> anyhow::Result<()> {
        let reader = match &mut self.reader {
            Some(reader) => reader,
            none => none.insert(StatusReader::new(&self.pipeline, Cluster::connect(&self.pipeline.kafka)?)),
        };
        let time = now();
        self.recent.push_back((time, reader.read_with_freshness(time)?));
        while self.recent.len() > 2 && !(Span::ZERO..RATE_SPAN).contains(&(time - self.recent[0].0)) {
            self.recent.pop_front();
        }
        Ok(())
    }

    fn result_set(&self) -> ResultSet {
        let (Some((then, before)), Some((time, jobs))) = (self.recent.front(), self.recent.back()) else {
            return ResultSet::default();
        };
        let row = |((job, freshness), (before, _)): (&Reading, &Reading)| {
            let count = |count: u64| Value::Int(count as i64);
            // A reset lowers the count, and then there is no rate.
            let gained = job.tally.rows_in.checked_sub(before.tally.rows_in).filter(|_| time > then);
            let rate = gained.map(|rows| rows as f64 / (*time - *then).as_seconds());
            let mut row = vec![job.job.clone().into(), count(job.copies as u64), rate.into(), count(job.lag)];
            row.extend([job.watermark.into(), count(job.tally.rows_in)]);
            row.extend(job.tally.counts.by_outcome().map(|(_, rows)| count(rows)));
            row.extend([freshness.newest_event.into(), freshness.waiting_since.into()]);
            row
        };
        ResultSet {
            metadata: vec![("time", (*time).into())],
            columns: COLUMNS.map(str::to_owned).into(),
            rows: jobs.iter().zip(before).map(row).collect(),
            ..ResultSet::default()
        }
    }
}
