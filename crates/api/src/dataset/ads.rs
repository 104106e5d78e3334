//! One dataset over the tables of a pipeline shaped like `pipelines/ads.toml`.
//!
//! There, one aggregate has CTR and eCPM by campaign and another has counts by event type, country and
//! format. This gives the first one's metrics for the second one's dimensions too, and falls back on the stored
//! events when a question spans both. It is the only code in the api that knows a column's name.

use tidemark_clickhouse::Table;
use tidemark_pipeline::{Pipeline, Window};

use super::model::{Dataset, Rollup, Source, Term, slots_of};
use super::tables::aggregate_of;

const NAME: &str = "overview";
const KIND: &str = "event_type";
const SUMS: [&str; 3] = ["total_revenue", "impressions", "clicks"];
const RATIOS: [&str; 2] = ["ctr", "ecpm"];

pub fn dataset(pipeline: &Pipeline, datasets: &[Dataset]) -> Option<Dataset> {
    let has_sums = |dataset: &Dataset, names: &[&str]| {
        names
            .iter()
            .all(|name| dataset.metric(name).is_ok_and(|at| dataset.metrics[at].rollup == Rollup::Sum))
    };
    let campaigns = datasets.iter().find(|dataset| has_sums(dataset, &SUMS))?;
    let segments = datasets.iter().find(|dataset| {
        has_sums(dataset, &["event_count", "total_revenue"]) && dataset.dimension(KIND).is_ok()
    })?;
    let events = whole_input(pipeline, campaigns)?;
    if whole_input(pipeline, segments)? != events || datasets.iter().any(|dataset| dataset.name == NAME) {
        return None;
    }

    let mut overview = Dataset { name: NAME.to_owned(), ..campaigns.clone() };
    let metric = |name: &&str| Some(campaigns.metrics[campaigns.metric(name).ok()?].clone());
    overview.metrics = SUMS.iter().chain(&RATIOS).map(metric).collect::<Option<_>>()?;
    let sums = overview.metrics[..SUMS.len()].iter().map(|metric| metric.term(&campaigns.sources[0]));
    let sums: Vec<&Term> = sums.collect::<Option<_>>()?;
    let mut known: Vec<_> = sums.iter().map(|term| term.slot).collect();
    for metric in &overview.metrics {
        slots_of(metric.formula.as_ref()?).iter().all(|slot| known.contains(slot)).then_some(())?;
        known.push(metric.slot);
    }
    let terms = |sql: [&str; 3]| {
        sums.iter().zip(sql).map(|(&term, sql)| Term { sql: sql.to_owned(), ..term.clone() }).collect()
    };

    let is_new = |name: &str| name != KIND && campaigns.dimension(name).is_err();
    overview.dimensions.splice(..0, segments.dimensions.iter().filter(|field| is_new(&field.name)).cloned());
    overview.sources.push(Source {
        terms: terms([
            "sum(total_revenue)",
            "sumIf(event_count, event_type = 'impression')",
            "sumIf(event_count, event_type = 'click')",
        ]),
        ..segments.sources[0].clone()
    });
    let has_events = |table: &Table| {
        let has = |name| table.stream.schema.index_of(name).is_some();
        table.stream.name == events.0 && has(KIND) && has("revenue")
    };
    overview.sources.extend(Table::all(pipeline).find(has_events).map(|table| Source {
        dimensions: table.stream.schema.iter().map(|field| field.name.clone()).collect(),
        terms: terms(["sum(revenue)", "countIf(event_type = 'impression')", "countIf(event_type = 'click')"]),
        finality_table: campaigns.sources[0].table.clone(),
        table,
    }));
    Some(overview)
}

/// The stream and the windows of an aggregate that counts every row of one stream exactly once.
fn whole_input<'a>(pipeline: &'a Pipeline, dataset: &Dataset) -> Option<(&'a str, i64, i64)> {
    let table = &dataset.sources[0].table;
    let aggregate = aggregate_of(pipeline, table)?;
    let [input] = &pipeline.job(table.stream.maker.as_ref()?)?.inputs[..] else { return None };
    let Some(Window::Fixed { size, slide, offset }) = aggregate.window else { return None };
    let is_whole = aggregate.filter.is_none() && aggregate.having.is_none() && aggregate.limit.is_none();
    (is_whole && size == slide).then_some((&input.stream.name, size.0, offset.0))
}
