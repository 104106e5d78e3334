//! A stream as a pipeline file declares it, and the rows that it makes of a record.

use std::sync::Arc;

use tidemark_core::{Batch, ReadSpec, Schema, write_json_object};
use tidemark_formats::{HeaderList, RecordReader, RecordWriter, SchemaRegistry};
use tidemark_pipeline::Pipeline;

pub struct Stream {
    pub spec: ReadSpec,
    schema: Schema,
    pub reader: RecordReader,
    pub rows: Batch,
}

impl Stream {
    /// `settings` are the lines of its section.
    #[track_caller]
    pub fn new(settings: &str) -> Self {
        Self::with(settings, "", None)
    }

    /// The file `schema` in the pipeline's folder has this text.
    #[track_caller]
    pub fn with(settings: &str, schema: &str, registry: Option<Arc<dyn SchemaRegistry>>) -> Self {
        let folder = std::env::temp_dir().join(format!(
            "tidemark-{}-{:?}",
            std::process::id(),
            std::thread::current().id()
        ));
        std::fs::create_dir_all(&folder).unwrap();
        std::fs::write(folder.join("schema"), schema).unwrap();
        let pipeline =
            Pipeline::parse(&format!("name = 'p'\n[stream.s]\n{settings}"), &folder.join("p.toml"), &|_| {
                None
            });
        std::fs::remove_dir_all(&folder).unwrap();
        let stream = &pipeline.unwrap_or_else(|error| panic!("{error}")).streams[0];
        Self {
            reader: RecordReader::new(&stream.read, &Vec::from_iter(0..stream.schema.len()), registry),
            rows: Batch::new(&stream.schema),
            spec: stream.read.clone(),
            schema: stream.schema.clone(),
        }
    }

    /// The record of a JSON event, by the stream's `schema`.
    #[track_caller]
    pub fn write(&self, json: &str) -> Vec<u8> {
        let mut writer =
            RecordWriter::new(&self.spec, self.spec.records.schema.as_ref().unwrap(), None).unwrap();
        writer.write(json.as_bytes()).unwrap_or_else(|reason| panic!("{json}: {reason}"))
    }

    /// Each row as JSON, then each dead letter's reason after a `!`.
    pub fn read_with(&mut self, record: &[u8], headers: &[(&str, &[u8])]) -> Vec<String> {
        let headers = HeaderList(
            headers.iter().map(|(name, value)| (name.as_bytes().into(), Some(value.to_vec()))).collect(),
        );
        self.rows.clear();
        let reasons = self.reader.read_all(record, &headers, &mut self.rows.columns).unwrap();
        let count = self.rows.columns[0].len();
        assert!(self.rows.columns.iter().all(|column| column.len() == count), "all of a row or none");
        let row = |row| {
            let mut json = Vec::new();
            write_json_object(&self.schema, &self.rows.row(row), &mut json);
            String::from_utf8(json).unwrap()
        };
        (0..count).map(row).chain(reasons.iter().map(|reason| format!("!{reason}"))).collect()
    }

    pub fn read(&mut self, record: impl AsRef<[u8]>) -> Vec<String> {
        self.read_with(record.as_ref(), &[])
    }

    /// An expected line that opens with `!` is a part of a reason. The second pass takes the fast path.
    #[track_caller]
    pub fn check(&mut self, record: impl AsRef<[u8]>, expected: &[&str]) {
        for _ in 0..2 {
            assert_lines(&self.read(&record), expected);
        }
    }
}

#[track_caller]
pub fn assert_lines(found: &[String], expected: &[&str]) {
    let agrees = |(found, expected): (&String, &&str)| match expected.strip_prefix('!') {
        Some(part) => found.starts_with('!') && found.contains(part),
        None => found == expected,
    };
    assert!(
        found.len() == expected.len() && found.iter().zip(expected).all(agrees),
        "{found:#?}, not {expected:#?}"
    );
}
