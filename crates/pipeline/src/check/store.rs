//! `[store.TABLE]`.

use super::checker::Checker;
use super::job::{self, Draft};
use crate::file::{Checked, Item};
use crate::{JobKind, Store, Stream};

pub fn check(checker: &mut Checker<'_>, item: &Item) -> Checked<Draft> {
    item.allow(&[job::SINK_SETTINGS, &["keep", "sync"]])?;
    let (keep, sync) = (item.read("keep", Item::span)?, item.read("sync", Item::flag)?.unwrap_or(true));
    let stream = checker.stream(item.need("from")?)?;
    let origins = (0..stream.schema.len()).map(|column| origin(checker, &stream, column)).collect();
    Draft::sink(&stream, item, JobKind::Store(Store { table: item.key.clone(), keep, sync, origins }))
}

/// The expression that gives a column, or its place in the input's records.
fn origin(checker: &Checker<'_>, stream: &Stream, column: usize) -> String {
    let Some((maker, item)) = checker.jobs.iter().find(|(job, _)| Some(&job.name) == stream.maker.as_ref())
    else {
        return stream.read.fields[column].source().to_owned();
    };
    // A `select` may only name a column that `derive` gives.
    let expression =
        ["select", "derive"].iter().fold(stream.schema[column].name.as_str(), |name, setting| {
            let entry = item.get(setting).and_then(|entries| entries.get(name));
            entry.and_then(|entry| entry.text().ok()).map_or(name, str::trim)
        });
    let input = maker.inputs.first().filter(|_| matches!(maker.kind, JobKind::Transform(_)));
    let passed_on = input.and_then(|input| Some((&input.stream, input.stream.schema.index_of(expression)?)));
    passed_on.map_or_else(|| expression.to_owned(), |(stream, column)| origin(checker, stream, column))
}
