//! Which figures are rolled up, and how, for a given pipeline file.

use std::path::Path;

use tidemark_core::{DataType, Decimal, EventTime, Value};
use tidemark_pipeline::Pipeline;

use crate::dataset::{self, Rollup};

const ADS: &str = include_str!("../../../pipelines/ads.toml");

pub fn pipeline(text: &str) -> Pipeline {
    Pipeline::parse(text, Path::new("test.toml"), &|_| None).unwrap_or_else(|error| panic!("{error}"))
}

/// The roll-up of the last of these `select` entries.
fn rollup(entries: &[&str]) -> Rollup {
    let select: Vec<_> = entries.iter().enumerate().map(|(n, entry)| format!("m{n} = {entry:?}")).collect();
    let pipeline = pipeline(&format!(
        "name = 'p'
        stream.s.fields = {{ sure = 'float', maybe = 'float?', user = 'string' }}
        aggregate.a = {{ from = 's', select = {{ {} }} }}
        store.a.from = 'a'",
        select.join(", ")
    ));
    dataset::all(&pipeline)[0].metrics.last().unwrap().rollup
}

#[test]
fn a_figure_rolls_up_only_if_all_that_it_needs_is_stored() {
    for (entries, expected) in [
        (&["count(*)"][..], Rollup::Sum),
        (&["max(sure)", "m0"], Rollup::Max),
        (&["sum(sure)", "count(*)", "round(m0 / count(*), 2)"], Rollup::Formula),
        (&["count(*)", "sum(sure) / m0"], Rollup::None),
        (&["count(*)", "avg(sure)"], Rollup::Formula),
        (&["count(*)", "avg(maybe)"], Rollup::None),
        (&["count(maybe)", "sum(maybe)", "round(avg(maybe), 4)"], Rollup::Formula),
        (&["count(maybe)", "round(avg(maybe), 4)"], Rollup::None),
        (&["count(*) FILTER (WHERE sure > 1)", "avg(sure) FILTER (WHERE sure > 1)"], Rollup::Formula),
        (&["count(*) FILTER (WHERE sure < 1)", "avg(sure) FILTER (WHERE sure > 1)"], Rollup::None),
        (&["count(DISTINCT user)"], Rollup::None),
        (&["approx_count_distinct(user)", "count(*)", "m1 / m0"], Rollup::None),
    ] {
        assert_eq!(rollup(entries), expected, "{entries:?}");
    }
}

#[test]
fn a_mean_of_many_stored_rows_is_rounded_once() {
    let pipeline = pipeline(
        "name = 'p'
        stream.s.fields = { price = 'decimal(2)' }
        aggregate.a = { from = 's', select = { n = 'count(*)', paid = 'sum(price)', tax = 'round(avg(price) * 0.15, 2)' } }
        store.a.from = 'a'",
    );
    let dataset = &dataset::all(&pipeline)[0];
    // A third of 0.10 has no float, and 15% of it is exactly half a cent.
    let terms = dataset.sources[0].terms.iter().map(|term| match term.ty {
        DataType::Int => Value::Int(3),
        DataType::Float => Value::Float(0.033_333_333_333_333_32),
        _ => Decimal::new(10, 2).into(),
    });
    assert_eq!(dataset.evaluate(&dataset.sources[0], terms.collect(), EventTime(0))[2], Value::Float(0.01));
}

#[test]
fn there_is_an_overview_only_where_its_tables_count_the_same_events() {
    let first = |text: &str| dataset::all(&pipeline(text))[0].name.clone();
    assert_eq!(first(ADS), "overview");
    let by = r#"by = ["campaign_id"]"#;
    assert_eq!(first(&ADS.replace(by, &format!("{by}\nwhere = \"country = 'US'\""))), "ad_events_aggregated");
    assert_eq!(first(&ADS.replacen(r#"size = "1m""#, r#"size = "5m""#, 1)), "ad_events_aggregated");
}
