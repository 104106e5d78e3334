//! What can be asked: a dataset for each stored aggregate, with its dimensions and metrics.

mod ads;
mod model;
mod rollup;
mod tables;

use tidemark_clickhouse::Table;
use tidemark_pipeline::Pipeline;

pub use self::model::{Dataset, Metric, Rollup, Source};
use self::tables::aggregate_of;
pub use self::tables::table_of;

pub fn all(pipeline: &Pipeline) -> Vec<Dataset> {
    let of_table = |table: Table| Some(rollup::dataset(aggregate_of(pipeline, &table)?, table));
    let mut datasets: Vec<_> = Table::all(pipeline).filter_map(of_table).collect();
    datasets.splice(..0, ads::dataset(pipeline, &datasets));
    datasets
}
