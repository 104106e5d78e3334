//! The newest stored dead letters.

use tidemark_clickhouse::{Table, identifier};
use tidemark_pipeline::{Pipeline, Stream};

use crate::database::{Database, Select};
use crate::dataset::table_of;
use crate::failure::Failure;
use crate::params::Params;
use crate::result_set::ResultSet;

pub const MAX_LETTERS: usize = 1000;
const DEFAULT_LETTERS: usize = 100;
/// A longer payload is cut in the answer. The table has the whole of it.
const MAX_PAYLOAD_CHARS: usize = 2000;

pub async fn newest(
    pipeline: &Pipeline,
    database: &Database,
    mut params: Params,
) -> Result<ResultSet, Failure> {
    let not_stored =
        || Failure::bad_request("no [store] of this pipeline has `from = \"dead_letters\"`").not_found();
    let table = table_of(pipeline, Stream::DEAD_LETTERS).ok_or_else(not_stored)?;
    let (job, limit) =
        (params.text("job")?, params.count("limit", 1..=MAX_LETTERS)?.unwrap_or(DEFAULT_LETTERS));
    params.finish()?;

    let mut select = Select::default();
    for field in table.stream.schema.iter() {
        match field.name.as_str() {
            "payload" => select.column(&format!("leftUTF8(payload, {MAX_PAYLOAD_CHARS})"), field.ty),
            name => select.column(&identifier(name), field.ty),
        }
    }
    let mut conditions = Vec::new();
    if let Some(job) = job {
        let names = pipeline.jobs.iter().map(|job| job.name.as_str());
        pipeline.job(&job).ok_or_else(|| Failure::unknown("job", &job, names))?;
        conditions.push(format!("job = {}", select.sql.bind(job, "String")));
    }
    let order = format!("ORDER BY time DESC, {} DESC LIMIT {}", Table::ID, limit + 1);
    let mut rows = database.rows(select.from(&table, &conditions, &order)).await?;
    let truncated = rows.len() > limit;
    rows.truncate(limit);
    Ok(ResultSet {
        name: "dead-letters".to_owned(),
        metadata: vec![("truncated", truncated.into())],
        columns: table.stream.schema.iter().map(|field| field.name.clone()).collect(),
        rows,
    })
}
