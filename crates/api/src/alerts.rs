//! The stored alerts of a range, each with the dataset and the filters that show its curve.

use tidemark_clickhouse::{Table, identifier};
use tidemark_core::{EventTime, Value};
use tidemark_pipeline::{Detect, Job, JobKind, Pipeline, Watch};

use crate::database::{Database, Select};
use crate::dataset::table_of;
use crate::failure::Failure;
use crate::params::Params;
use crate::range::Range;
use crate::result_set::ResultSet;

pub const MAX_ALERTS: usize = 1000;
const DEFAULT_ALERTS: usize = 100;
/// The detector's columns that an answer repeats.
const COPIED: [&str; 12] = [
    "window_start",
    "window_end",
    "key",
    "metric",
    "method",
    "anomaly_type",
    "anomaly_score",
    "value",
    "expected",
    "expected_low",
    "expected_high",
    "message",
];
const ADDED: [&str; 3] = ["job", "dataset", "filters"];

/// A detector whose stream is stored.
pub struct StoredDetector<'a> {
    table: Table,
    job: &'a Job,
    detect: &'a Detect,
}

pub fn stored(pipeline: &Pipeline) -> impl Iterator<Item = StoredDetector<'_>> {
    pipeline.jobs.iter().filter_map(|job| match &job.kind {
        JobKind::Detect(detect) => {
            Some(StoredDetector { table: table_of(pipeline, &job.name)?, job, detect })
        }
        _ => None,
    })
}

pub async fn newest(
    pipeline: &Pipeline,
    database: &Database,
    mut params: Params,
    now: EventTime,
) -> Result<ResultSet, Failure> {
    let range = Range::take(&mut params, None, now)?;
    let limit = params.count("limit", 1..=MAX_ALERTS)?.unwrap_or(DEFAULT_ALERTS);
    params.finish()?;
    let mut rows = Vec::new();
    for stored in stored(pipeline) {
        let found = database.rows(stored.select(range, limit + 1)).await?;
        rows.extend(found.iter().map(|row| stored.describe(pipeline, row)));
    }
    rows.sort_by(|left: &Vec<_>, right| right[0].compare(&left[0]));
    let truncated = rows.len() > limit;
    rows.truncate(limit);
    Ok(ResultSet {
        name: "alerts".to_owned(),
        metadata: vec![("from", range.from.into()), ("to", range.to.into()), ("truncated", truncated.into())],
        columns: COPIED.into_iter().chain(ADDED).map(str::to_owned).collect(),
        rows,
    })
}

impl StoredDetector<'_> {
    fn select(&self, range: Range, limit: usize) -> Select {
        let mut select = Select::default();
        self.table.stream.schema.iter().for_each(|field| select.column(&identifier(&field.name), field.ty));
        let (from, to) = (select.sql.bind_time(range.from), select.sql.bind_time(range.to));
        let conditions = [format!("is_anomaly AND window_start >= {from} AND window_start < {to}")];
        let order = format!("ORDER BY window_start DESC, anomaly_score DESC, {} LIMIT {limit}", Table::ID);
        select.from(&self.table, &conditions, &order)
    }

    fn describe(&self, pipeline: &Pipeline, row: &[Value<'static>]) -> Vec<Value<'static>> {
        let schema = &self.table.stream.schema;
        let get = |name: &str| schema.index_of(name).map_or(Value::Null, |index| row[index].clone());
        let watch = self.watch_of(row, &get("metric"));
        let dataset = watch.and_then(|watch| table_of(pipeline, &self.job.inputs[watch.input].stream.name));
        let key = watch.into_iter().flat_map(|watch| &watch.key).map(|&(_, column)| {
            let text = (!row[column].is_null()).then(|| row[column].to_string());
            (schema[column].name.clone(), text.into())
        });
        let filters = Value::Json(serde_json::Value::Object(key.collect()).to_string().into());
        let added = [self.job.name.clone().into(), dataset.map(|it| it.name).into(), filters];
        COPIED.map(get).into_iter().chain(added).collect()
    }

    /// The watch that made an alert row. The row does not name it, but has its metric, and has values only in the
    /// columns of its key.
    fn watch_of(&self, row: &[Value<'_>], metric: &Value<'_>) -> Option<&Watch> {
        let watches = &self.detect.watches;
        let key_columns = || watches.iter().flat_map(|watch| &watch.key).map(|&(_, column)| column);
        let fits = |watch: &&Watch| {
            let is_own = |column| watch.key.iter().any(|&(_, own)| own == column);
            metric.as_str() == Some(&watch.metric)
                && key_columns().all(|column| row[column].is_null() || is_own(column))
        };
        watches.iter().filter(fits).min_by_key(|watch| watch.key.len())
    }
}
