//! Tables on standard output.

use std::cmp::Ordering;
use std::collections::BTreeMap;
use std::io::Write;
use std::sync::Arc;

use tidemark_core::{Batch, RowId, Value};
use tidemark_pipeline::{Aggregate, Job, JobKind, Mode, Pipeline, Stream};
use tidemark_runtime::{Delivery, Sink, SinkError};

use crate::table;

type Values = Vec<Value<'static>>;

pub struct Console {
    title: String,
    stream: Arc<Stream>,
    /// For an aggregate in complete mode: its job, and its whole result so far.
    complete: Option<(Arc<Job>, BTreeMap<RowId, Values>)>,
}

fn complete_plan(job: &Job) -> Option<&Aggregate> {
    match &job.kind {
        JobKind::Aggregate(plan) if plan.mode == Mode::Complete => Some(plan),
        _ => None,
    }
}

impl Console {
    pub fn new(pipeline: &Pipeline, job: &Job) -> Self {
        let stream = Arc::clone(&job.inputs[0].stream);
        let maker = pipeline.job(&stream.name).filter(|maker| complete_plan(maker).is_some());
        Self {
            title: job.name.clone(),
            complete: maker.map(|maker| (Arc::clone(maker), BTreeMap::new())),
            stream,
        }
    }

    fn render(&mut self, batch: &Batch) -> String {
        let values = |row| batch.row(row).values().map(Value::into_owned).collect::<Values>();
        let (rows, width) = match (&mut self.complete, self.stream.versions) {
            (Some((maker, result)), Some(versions)) => {
                result.extend((0..batch.len()).map(|row| (batch.ids[row], values(row))));
                result.retain(|_, row| row[versions.is_deleted] != Value::Bool(true));
                let rows = result.values().cloned().collect();
                (
                    complete_plan(maker)
                        .map_or_else(Vec::new, |plan| ranked(rows, plan, self.stream.key.len())),
                    versions.is_final,
                )
            }
            (_, versions) => (
                (0..batch.len()).map(values).collect(),
                versions.map_or(batch.columns.len(), |at| at.version),
            ),
        };
        let cells = rows.iter().map(|row| row[..width].iter().map(cell).collect());
        format!("{}\n{}", self.title, table::render(&self.stream.schema[..width], cells))
    }
}

/// Kafka's partitions lose the aggregate's order, so it is worked out again from the columns.
fn ranked(rows: Vec<Values>, plan: &Aggregate, keys: usize) -> Vec<Values> {
    let ranks = |row: &Values| {
        // The group's row, with the result of each call that `select` shows as it is.
        let mut group = [&row[..keys], &vec![Value::Null; plan.calls.len()], &row[keys..]].concat();
        for (entry, value) in plan.select.iter().zip(&row[keys..]) {
            if let Some(column) = entry.as_column() {
                group[column] = value.clone();
            }
        }
        let rank = |by: &tidemark_core::expr::Expr| {
            by.eval(&group[..], tidemark_runtime::now()).map(Value::into_owned)
        };
        plan.order_by.iter().map(|order| rank(&order.by).unwrap_or(Value::Null)).collect::<Values>()
    };
    let mut ranked: Vec<_> = rows.into_iter().map(|row| (ranks(&row), row)).collect();
    ranked.sort_by(|left, right| {
        let by_rank = plan.order_by.iter().zip(left.0.iter().zip(&right.0)).map(|(order, (left, right))| {
            let reverse =
                if left.is_null() || right.is_null() { !order.nulls_first } else { order.descending };
            if reverse { right.compare(left) } else { left.compare(right) }
        });
        let by_key = left.1.iter().zip(&right.1).map(|(left, right)| left.compare(right));
        by_rank.chain(by_key).find(|order| order.is_ne()).unwrap_or(Ordering::Equal)
    });
    ranked.into_iter().map(|(_, row)| row).collect()
}

fn cell(value: &Value<'_>) -> String {
    if value.is_null() { String::new() } else { table::escape_controls(value.to_string().chars()) }
}

impl Sink for Console {
    fn write(&mut self, delivery: &Delivery<'_>) -> Result<Vec<(usize, String)>, SinkError> {
        let (text, mut out) = (self.render(delivery.rows), std::io::stdout().lock());
        let written = out.write_all(text.as_bytes()).and_then(|()| out.flush());
        written
            .map(|()| Vec::new())
            .map_err(|error| SinkError::Fatal(format!("cannot write to the console: {error}")))
    }
}

#[cfg(test)]
mod tests {
    use tidemark_core::EventTime;

    use super::*;

    #[test]
    fn a_complete_result_is_shown_whole_and_in_order() {
        let text = "name = 'p'\nstream.s.fields.k = 'string'\nexport.e = { from = 'a', to = 'console' }\n\
                    [aggregate.a]\nfrom = 's'\nby = 'k'\nselect.n = 'count(*)'\nmode = 'complete'\norder_by = 'count(*) DESC'";
        let pipeline = Pipeline::parse(text, "p.toml".as_ref(), &|_| None).unwrap();
        let mut console = Console::new(&pipeline, pipeline.job("export.e").unwrap());
        let mut show = |rows: &[(&str, i64, bool)]| {
            let mut batch = Batch::new(&console.stream.schema);
            for &(key, count, is_deleted) in rows {
                let row = [key.into(), count.into(), false.into(), is_deleted.into(), Value::Int(1)];
                batch.push(EventTime(0), RowId::of_bytes(key.as_bytes()), &row[..]);
            }
            let table = console.render(&batch);
            Vec::from_iter(
                table.lines().filter(|line| line.starts_with('│')).map(|line| line.replace([' ', '│'], "")),
            )
        };
        assert_eq!(show(&[("a", 1, false), ("b", 5, false), ("c", 3, false)]), ["k┆n", "b┆5", "c┆3", "a┆1"]);
        assert_eq!(show(&[("b", 5, true), ("\x1b[2J", 2, false)]), ["k┆n", "c┆3", "\\u{1b}[2J┆2", "a┆1"]);
    }
}
