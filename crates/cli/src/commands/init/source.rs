//! The first events of a file or a topic, as JSON.

use std::io::{Cursor, Read};
use std::path::Path;

use anyhow::Context;
use tidemark_core::{ReadSpec, RecordFormat, Schema, TextPattern};
use tidemark_engine::log::Seek;
use tidemark_formats::{
    FileKind, FileReader, HeaderList, Headers, RecordReader, SCHEMA_ID_HEADER, split_events,
};
use tidemark_kafka::Cluster;
use tidemark_pipeline::Pipeline;

use super::args::Args;
use super::toml_string::quoted;
use crate::input::Inputs;
use crate::tail::Tail;

const MAX_RECORDS: usize = 10_000;
const MAX_BYTES: usize = 32 << 20;
/// How much of a file, and how many of its lines, show whether it is an access log.
const HEAD_BYTES: u64 = 1 << 20;
const HEAD_LINES: usize = 20;

#[derive(Default)]
pub struct Source {
    pub events: Vec<Vec<u8>>,
    pub kind: FileKind,
    /// Whether it is the access log of Apache or nginx.
    pub is_combined: bool,
    /// Whether a schema gave the values their types.
    pub has_schema: bool,
    pub has_tombstones: bool,
    /// Its address without a login, and whether it had one.
    pub registry: Option<(String, bool)>,
    bytes: usize,
}

fn combined_spec(args: &Args) -> ReadSpec {
    let mut spec = ReadSpec { encoding: args.encoding.clone(), ..ReadSpec::plain(&Schema::default()) };
    (spec.records.format, spec.records.pattern) = (RecordFormat::Text, Some(TextPattern::Combined));
    spec
}

/// A reader for these lines, if most of them are of an access log.
fn log_reader<'a>(args: &Args, lines: impl Iterator<Item = &'a [u8]>) -> Option<RecordReader> {
    let mut reader = RecordReader::new(&combined_spec(args), &[], None);
    let fits = Vec::from_iter(
        lines
            .take(HEAD_LINES)
            .map(|line| matches!(reader.to_json(line, &()), Ok(Some(_))) && !line.starts_with(&[0])),
    );
    (fits.iter().filter(|fits| **fits).count() * 2 > fits.len()).then_some(reader)
}

impl Source {
    pub fn of_file(args: &Args) -> anyhow::Result<Self> {
        let inputs = Inputs::new()?;
        let ((name, mut read), mut head) = (inputs.open(Path::new(&args.sample))?, Vec::new());
        read.by_ref()
            .take(HEAD_BYTES)
            .read_to_end(&mut head)
            .with_context(|| format!("{name}: cannot be read"))?;
        let mut spec = combined_spec(args);
        let lines = FileReader::open(Box::new(Cursor::new(head.clone())), &name, &spec);
        let lines = lines.and_then(|mut reader| reader.next_chunk()).ok().flatten().unwrap_or_default();
        let mut log = log_reader(args, lines.records().map(|record| record.raw));
        if log.is_none() {
            spec.records = Default::default();
        }
        let mut reader = FileReader::open(Box::new(Cursor::new(head).chain(read)), &name, &spec)?;
        let kind = reader.kind();
        let mut source =
            Self { kind, is_combined: log.is_some(), has_schema: kind == FileKind::Avro, ..Self::default() };
        while !source.is_full()
            && let Some(chunk) = reader.next_chunk()?
        {
            for json in chunk.records().filter_map(|record| record.json.ok()) {
                source.add(
                    log.as_mut().and_then(|log| log.to_json(json, &()).ok()?).as_deref().unwrap_or(json),
                );
            }
        }
        Ok(source)
    }

    pub fn of_topic(args: &Args) -> anyhow::Result<Self> {
        let (topic, brokers, schema) =
            (quoted(&args.sample), quoted(&args.brokers), args.schema_settings(false).join("\n"));
        let text = format!(
            "name = 'init'\nkafka.brokers = {brokers}\n[stream.sample]\ntopic = {topic}\n{schema}\nfields.any = 'json?'"
        );
        let variable = |name: &str| match name {
            "TIDEMARK_REGISTRY_URL" => args.registry.clone(),
            _ => std::env::var(name).ok().filter(|_| name.starts_with("TIDEMARK_REGISTRY_")),
        };
        let pipeline = Pipeline::parse(&text, Path::new("the sample"), &variable)?;
        let (cluster, stream) = (Cluster::connect(&pipeline.kafka)?, &pipeline.streams[0]);
        anyhow::ensure!(
            cluster.topics()?.keys().any(|name| Some(&**name) == stream.topic()),
            "{brokers} has no such topic"
        );
        let (mut tail, mut records, mut bytes) =
            (Tail::new(&cluster, &pipeline, stream, Seek::First, true)?, Vec::new(), 0);
        while records.len() < MAX_RECORDS && bytes < MAX_BYTES && !tail.has_ended() {
            records.extend(tail.take_or_wait()?.into_iter().inspect(|record| bytes += record.bytes().len()));
        }
        let log = log_reader(args, records.iter().filter_map(|record| record.value.as_deref()));
        let mut source = Self {
            is_combined: log.is_some(),
            has_tombstones: records.iter().any(|record| record.value.is_none()),
            registry: pipeline
                .registry
                .as_ref()
                .map(|registry| (registry.url.clone(), registry.user.is_some())),
            ..Self::default()
        };
        let mut reader =
            log.unwrap_or_else(|| RecordReader::new(&stream.read, &[], tidemark_registry::of(&pipeline)));
        for record in &records {
            let json = reader.to_json(record.bytes(), &record.headers)?;
            source.has_schema |=
                !source.is_combined && json.as_ref().is_some_and(|json| !record.bytes().ends_with(json));
            source.add(json.as_deref().unwrap_or(record.bytes()));
        }
        if let Some(first) =
            records.iter().find(|record| record.value.is_some()).filter(|_| source.events.is_empty())
        {
            anyhow::bail!(
                "{}",
                why_unread(&mut reader, first.bytes(), &first.headers, source.registry.is_some())
            );
        }
        Ok(source)
    }

    fn is_full(&self) -> bool {
        self.events.len() >= MAX_RECORDS || self.bytes >= MAX_BYTES
    }

    fn add(&mut self, record: &[u8]) {
        for event in split_events(record).unwrap_or_default().into_iter().map(|place| &record[place]) {
            if event.starts_with(b"{") && !self.is_full() {
                self.bytes += event.len();
                self.events.push(event.to_vec());
            }
        }
    }
}

fn why_unread(reader: &mut RecordReader, value: &[u8], headers: &HeaderList, has_registry: bool) -> String {
    if !has_registry && (value.starts_with(&[0]) || headers.get(SCHEMA_ID_HEADER).is_some()) {
        return "its records name their schemas in a registry; give its address with --registry".to_owned();
    }
    let reason = reader.read_all(value, headers, &mut []).ok().and_then(|reasons| reasons.into_iter().next());
    let reason = reason.map_or("it has no fields".to_owned(), |reason| reason.to_string());
    format!(
        "no record can be read, such as the first: {reason}. For Avro or Protobuf with no registry, give --schema"
    )
}
