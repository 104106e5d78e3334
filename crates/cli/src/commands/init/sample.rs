//! The first records of a file or a topic, column by column.

use std::collections::{BTreeMap, HashMap};
use std::path::Path;

use serde_json::value::RawValue;
use tidemark_core::ReadSpec;
use tidemark_engine::log::Seek;
use tidemark_formats::FileReader;
use tidemark_kafka::Cluster;
use tidemark_pipeline::Pipeline;

use super::toml_string::quoted;
use crate::input::Inputs;
use crate::tail::Tail;

const MAX_RECORDS: usize = 10_000;
const MAX_BYTES: usize = 32 << 20;
/// Objects nested deeper stay whole, as `json`.
const MAX_PATH: usize = 3;
/// Further keys are left out: so many are data, not names.
const MAX_COLUMNS: usize = 500;

pub struct Column {
    /// Its key, or dotted path.
    pub source: String,
    /// As JSON, and without the nulls.
    pub values: Vec<String>,
}

#[derive(Default)]
pub struct Sample {
    pub records: usize,
    pub columns: Vec<Column>,
    /// In CSV every value is a string, and an empty one is a null.
    pub is_csv: bool,
    column_indexes: HashMap<String, usize>,
    bytes: usize,
}

impl Sample {
    pub fn of_file(path: &Path, spec: &ReadSpec) -> anyhow::Result<Self> {
        let inputs = Inputs::new()?;
        let (name, read) = inputs.open(path)?;
        let (mut reader, mut sample) = (FileReader::open(read, &name, spec)?, Self::default());
        sample.is_csv = reader.is_csv();
        while !sample.is_full()
            && let Some(chunk) = reader.next_chunk()?
        {
            chunk.records().filter_map(|record| record.json.ok()).for_each(|json| sample.add(json));
        }
        Ok(sample)
    }

    pub fn of_topic(topic: &str, brokers: &str) -> anyhow::Result<Self> {
        let (topic, brokers) = (quoted(topic), quoted(brokers));
        let text = format!(
            "name = 'init'\nkafka.brokers = {brokers}\n[stream.sample]\ntopic = {topic}\nfields.any = 'json?'"
        );
        let pipeline = Pipeline::parse(&text, Path::new("the sample"), &|_| None)?;
        let (cluster, stream) = (Cluster::connect(&pipeline.kafka)?, &pipeline.streams[0]);
        anyhow::ensure!(
            cluster.topics()?.keys().any(|name| Some(&**name) == stream.topic()),
            "{brokers} has no such topic"
        );
        let (mut tail, mut sample) =
            (Tail::new(&cluster, &pipeline, stream, Seek::First, true)?, Self::default());
        while !sample.is_full() && !tail.has_ended() {
            tail.take_or_wait()?.iter().for_each(|record| sample.add(record));
        }
        Ok(sample)
    }

    fn is_full(&self) -> bool {
        self.records >= MAX_RECORDS || self.bytes >= MAX_BYTES
    }

    fn add(&mut self, record: &[u8]) {
        if let Some(members) = members(record).filter(|_| !self.is_full()) {
            self.records += 1;
            self.bytes += record.len();
            self.add_members(members, &[]);
        }
    }

    fn add_members(&mut self, members: Vec<(String, &RawValue)>, above: &[&str]) {
        for (key, value) in members.iter().filter(|(key, _)| !key.trim().is_empty()) {
            let path = [above, &[key]].concat();
            let is_plain = |key: &str| !key.contains('.');
            match self::members(value.get().as_bytes()) {
                Some(inner)
                    if path.len() < MAX_PATH
                        && is_plain(key)
                        && inner.iter().all(|(key, _)| is_plain(key)) =>
                {
                    self.add_members(inner, &path);
                }
                _ => self.add_value(path.join("."), value.get()),
            }
        }
    }

    fn add_value(&mut self, source: String, value: &str) {
        if !self.column_indexes.contains_key(&source) && self.columns.len() < MAX_COLUMNS {
            self.column_indexes.insert(source.clone(), self.columns.len());
            self.columns.push(Column { source: source.clone(), values: Vec::new() });
        }
        if let Some(&place) = self.column_indexes.get(&source)
            && value != "null"
            && !(self.is_csv && matches!(value, r#""""# | r#""\\N""#))
        {
            self.columns[place].values.push(value.to_owned());
        }
    }
}

/// An object's members in their order, with numbers spelled as they were.
fn members(json: &[u8]) -> Option<Vec<(String, &RawValue)>> {
    let mut members = Vec::from_iter(serde_json::from_slice::<BTreeMap<String, &RawValue>>(json).ok()?);
    members.sort_by_key(|(_, value)| value.get().as_ptr());
    Some(members)
}
