//! Drives one job by hand in a test: rows and watermarks in exactly the order given, on one partition.
//!
//! The [`simulation`](crate::simulation) shows that a job is right in any order. This shows what it does in one.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, bail};
use tidemark_core::{
    Advance, Batch, Changes, Counts, EventTime, Late, Logic, Operator, Origin, Origins, Output, Prepare,
    Progress, Reject, RowId, Rows, Shuffle, write_json_object,
};
use tidemark_formats::JsonDecoder;
use tidemark_pipeline::{Job, Pipeline, Source};

use crate::{Build, Work};

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Emitted {
    pub time: EventTime,
    pub id: RowId,
    pub json: String,
}

pub struct Rig {
    /// What has come out so far, for the test to take.
    pub rows: Vec<Emitted>,
    pub rejects: Vec<Reject>,
    pub late: Vec<Late>,
    pub counts: Counts,
    /// The most rows that one call gave.
    pub largest_output: usize,
    /// The state as of the last [`restart`](Self::restart).
    pub saved: BTreeMap<Vec<u8>, Vec<u8>>,
    /// Whether to restart after every call of the operator.
    pub is_restless: bool,
    pub at: Progress,
    job: Arc<Job>,
    logic: Arc<dyn Logic>,
    prepare: Box<dyn Prepare>,
    operator: Option<Box<dyn Operator>>,
    out: Output,
    sent: u64,
}

struct Lines<'a>(&'a [String]);

impl Origins for Lines<'_> {
    fn origin(&self, row: usize) -> Origin {
        Origin::File { path: "-".to_owned(), line: row as u64 + 1 }
    }

    fn payload(&self, row: usize) -> &[u8] {
        self.0[row].as_bytes()
    }
}

impl Rig {
    /// For the first job in the text of a pipeline file that `build` has logic for.
    pub fn new(pipeline: &str, build: Build) -> anyhow::Result<Self> {
        let pipeline = Arc::new(Pipeline::parse(pipeline, Path::new("test.toml"), &|_| None)?);
        for job in &pipeline.jobs {
            let Some(Work::Logic(logic)) = build(&pipeline, job)? else { continue };
            let inputs = vec![EventTime::MIN; job.inputs.len()];
            return Ok(Self {
                rows: Vec::new(),
                rejects: Vec::new(),
                late: Vec::new(),
                counts: Counts::default(),
                largest_output: 0,
                saved: BTreeMap::new(),
                is_restless: false,
                at: Progress { watermark: EventTime::MIN, inputs, now: EventTime(0) },
                job: Arc::clone(job),
                prepare: logic.prepare()?,
                operator: logic.operator(),
                logic,
                out: Output::new(&job.made().context("the job makes no stream")?.schema),
                sent: 0,
            });
        }
        bail!("the pipeline has no job for this `build`")
    }

    /// Sends JSON records as one batch. The stream must have a `time`, and the job may use only its fields.
    pub fn send(&mut self, stream: &str, records: impl IntoIterator<Item: ToString>) -> anyhow::Result<()> {
        let records = Vec::from_iter(records.into_iter().map(|record| record.to_string()));
        let input = self.job.inputs.iter().position(|input| input.stream.name == stream);
        let input = input.with_context(|| format!("the job does not read `{stream}`"))?;
        let batch = self.decode(input, &records)?;
        let (watermark, now, origins) = (self.at.watermark, self.at.now, &Lines(&records));
        let mut shuffle = Shuffle::new(1);
        let rows = Rows { input, batch: &batch, range: 0..batch.len(), watermark, now, origins };
        self.prepare.push(&rows, &mut shuffle, &mut self.out)?;
        self.prepare.flush(&mut shuffle);
        self.collect()?;
        for chunk in shuffle.take(0) {
            let operator = self.operator.as_mut().context("a job with no state has shuffled rows")?;
            operator.merge(&chunk, &self.at, &mut self.out)?;
            self.collect()?;
            self.advance(watermark)?;
        }
        Ok(())
    }

    /// Moves the watermark, and lets the job catch up with it.
    pub fn advance(&mut self, watermark: EventTime) -> anyhow::Result<()> {
        self.at.watermark = watermark;
        self.at.inputs.fill(watermark);
        while let Some(operator) = &mut self.operator {
            let advance = operator.advance(&self.at, &mut self.out)?;
            self.collect()?;
            if advance == Advance::Done {
                break;
            }
        }
        Ok(())
    }

    /// Commits, and goes on with a new operator made from the saved state.
    pub fn restart(&mut self) -> anyhow::Result<()> {
        let (Some(old), Some(mut new)) = (&mut self.operator, self.logic.operator()) else { return Ok(()) };
        let mut changes = Changes::default();
        old.emit(&self.at, &mut self.out)?;
        old.save(&mut changes);
        for (key, value) in changes.drain() {
            match value {
                Some(value) => self.saved.insert(key, value),
                None => self.saved.remove(&key),
            };
        }
        self.saved.iter().try_for_each(|(key, value)| new.restore(key, value))?;
        self.operator = Some(new);
        Ok(())
    }

    pub fn take_json(&mut self) -> Vec<String> {
        std::mem::take(&mut self.rows).into_iter().map(|row| row.json).collect()
    }

    pub fn first_step(&self) -> &dyn Prepare {
        &*self.prepare
    }

    pub fn state_rows(&self) -> u64 {
        self.operator.as_ref().map_or(0, |operator| operator.state_rows())
    }

    pub fn output_watermark(&self) -> EventTime {
        self.operator.as_ref().map_or(self.at.watermark, |operator| operator.output_watermark(&self.at))
    }

    fn decode(&mut self, input: usize, records: &[String]) -> anyhow::Result<Batch> {
        let input = &self.job.inputs[input];
        let (stream, mut whole, mut batch) =
            (&input.stream, Batch::new(&input.stream.schema), Batch::new(&input.schema));
        let time = stream.time.context("the stream has no `time`")?;
        let mut decoder = JsonDecoder::new(&stream.read, &Vec::from_iter(0..stream.schema.len()));
        for (row, record) in records.iter().enumerate() {
            decoder.decode(record.as_bytes(), &mut whole.columns).with_context(|| record.clone())?;
            batch.times.extend(whole.columns[time].get(row).as_time());
            batch.ids.push(RowId::of_source("rig", 0).at(self.sent));
            self.sent += 1;
        }
        for (column, source) in batch.columns.iter_mut().zip(&input.sources) {
            let Source::Field(field) = *source else { bail!("the job uses a column that is not a field") };
            column.clone_from(&whole.columns[field]);
        }
        Ok(batch)
    }

    fn collect(&mut self) -> anyhow::Result<()> {
        if self.is_restless {
            self.restart()?;
        }
        let (out, schema) = (&mut self.out, &self.job.made().context("the job makes no stream")?.schema);
        for row in 0..out.rows.len() {
            let mut json = Vec::new();
            write_json_object(schema, &out.rows.row(row), &mut json);
            self.rows.push(Emitted {
                time: out.rows.times[row],
                id: out.rows.ids[row],
                json: String::from_utf8(json)?,
            });
        }
        self.largest_output = self.largest_output.max(out.rows.len());
        out.rows.clear();
        self.rejects.append(&mut out.rejects);
        self.late.append(&mut out.late);
        self.counts += std::mem::take(&mut out.counts);
        Ok(())
    }
}
