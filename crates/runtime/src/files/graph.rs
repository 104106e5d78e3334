//! Passes rows and watermarks from job to job, in memory.

use std::sync::Arc;

use anyhow::Context;
use tidemark_core::{Advance, EventTime, Logic, Operator, Output, Progress};
use tidemark_pipeline::{Job, Pipeline, Stream};

use super::stage::{Event, Stage};
use crate::records::{Buffer, Records};
use crate::step::commit::Commit;
use crate::step::emit::Emitter;
use crate::step::intake::{Place, Run};
use crate::{Build, Tally, Work};

/// Takes some rows of a stream, as JSON records.
pub type Write<'a> = dyn FnMut(&Stream, &Buffer) -> anyhow::Result<()> + 'a;

struct Node {
    job: Arc<Job>,
    stream: Arc<Stream>,
    logic: Arc<dyn Logic>,
    stage: Stage,
    operator: Option<Box<dyn Operator>>,
    out: Output,
    emitter: Emitter,
    at: Progress,
    tally: Tally,
}

pub(super) struct Graph<'a, 'b> {
    pipeline: Arc<Pipeline>,
    nodes: Vec<Node>,
    write: &'a mut Write<'b>,
}

impl<'a, 'b> Graph<'a, 'b> {
    pub fn new(
        pipeline: &Arc<Pipeline>,
        build: Build,
        replay: bool,
        write: &'a mut Write<'b>,
    ) -> anyhow::Result<Self> {
        let mut nodes = Vec::new();
        for job in &pipeline.jobs {
            let Some(stream) = job.made() else { continue };
            let starting = || format!("job {} cannot start", job.name);
            let Some(Work::Logic(logic)) = build(pipeline, job).with_context(starting)? else {
                tracing::warn!("job {} is skipped, since its logic is in another program", job.name);
                continue;
            };
            nodes.push(Node {
                stage: Stage::new(pipeline, job, &*logic, replay).with_context(starting)?,
                operator: logic.operator(),
                out: Output::new(&stream.schema),
                emitter: Emitter::new(pipeline, job, EventTime::MIN, 1),
                at: Progress {
                    watermark: EventTime::MIN,
                    inputs: vec![EventTime::MIN; job.inputs.len()],
                    now: crate::now(),
                },
                tally: Tally::default(),
                job: Arc::clone(job),
                stream: Arc::clone(stream),
                logic,
            });
        }
        Ok(Self { pipeline: Arc::clone(pipeline), nodes, write })
    }

    /// Each job that reads a stream, and as which input.
    fn readers(&self, stream: &Stream) -> Vec<(usize, usize)> {
        let input = |node: &Node| node.job.inputs.iter().position(|input| input.stream.name == stream.name);
        self.nodes.iter().enumerate().filter_map(|(index, node)| Some((index, input(node)?))).collect()
    }

    /// New first steps for those jobs, which move no watermark.
    pub fn readers_of(&self, stream: &Stream) -> anyhow::Result<Vec<(usize, usize, Stage)>> {
        let stage = |node: &Node| Stage::new(&self.pipeline, &node.job, &*node.logic, false);
        self.readers(stream)
            .into_iter()
            .map(|(node, input)| Ok((node, input, stage(&self.nodes[node])?)))
            .collect()
    }

    pub fn watermark(&self, stream: &Stream) -> Option<EventTime> {
        self.readers(stream).into_iter().map(|(node, input)| self.nodes[node].at.inputs[input]).min()
    }

    pub fn push(&mut self, stream: &Stream, run: &Run<'_>) -> anyhow::Result<()> {
        for (node, input) in self.readers(stream) {
            let events = self.nodes[node].stage.push(input, run).with_context(|| self.stopped(node))?;
            self.apply(node, events)?;
        }
        Ok(())
    }

    pub fn advance(&mut self, stream: &Stream, watermark: EventTime) -> anyhow::Result<()> {
        for (node, input) in self.readers(stream) {
            self.nodes[node].stage.tides[input].sent = watermark;
            self.apply(node, vec![Event::Watermark { input, watermark }])?;
        }
        Ok(())
    }

    pub fn apply(&mut self, index: usize, events: Vec<Event>) -> anyhow::Result<()> {
        for event in events {
            let node = &mut self.nodes[index];
            match (event, &mut node.operator) {
                (Event::Emitted(commit), _) => self.hand_on(index, &commit)?,
                (Event::Chunk(chunk), Some(operator)) => {
                    operator.merge(&chunk, &node.at, &mut node.out).with_context(|| self.stopped(index))?;
                    self.drain(index)?;
                    self.settle(index)?;
                }
                (Event::Watermark { input, watermark }, _) if watermark > node.at.inputs[input] => {
                    node.at.inputs[input] = watermark;
                    node.at.watermark = node.at.inputs.iter().copied().min().unwrap_or(watermark);
                    self.settle(index)?;
                }
                (Event::Chunk(_) | Event::Watermark { .. }, _) => {}
            }
        }
        Ok(())
    }

    /// Lets a job act on its watermark, and passes its own on.
    fn settle(&mut self, index: usize) -> anyhow::Result<()> {
        loop {
            let node = &mut self.nodes[index];
            let Some(operator) = &mut node.operator else { break };
            let advance = operator.advance(&node.at, &mut node.out).with_context(|| self.stopped(index))?;
            self.drain(index)?;
            if advance == Advance::Done {
                break;
            }
        }
        let node = &self.nodes[index];
        let watermark =
            node.operator.as_ref().map_or(node.at.watermark, |operator| operator.output_watermark(&node.at));
        self.advance(&Arc::clone(&node.stream), watermark)
    }

    fn drain(&mut self, index: usize) -> anyhow::Result<()> {
        let (node, mut commit) = (&mut self.nodes[index], Commit::default());
        commit.tally = node.emitter.drain(&mut node.out, &mut commit, node.at.now);
        self.hand_on(index, &commit)
    }

    fn hand_on(&mut self, index: usize, commit: &Commit) -> anyhow::Result<()> {
        self.nodes[index].tally += commit.tally;
        let made = Arc::clone(&self.nodes[index].stream);
        let all = [
            (&*made.name, &commit.rows),
            (Stream::DEAD_LETTERS, &commit.dead_letters),
            (Stream::LATE_EVENTS, &commit.late_events),
        ];
        for (name, records) in all.into_iter().filter(|(_, records)| !records.is_empty()) {
            let Some(stream) = self.pipeline.stream(name).cloned() else { continue };
            (self.write)(&stream, records)?;
            self.push(&stream, &Run { place: Place::Memory, records, range: 0..records.count() })?;
        }
        Ok(())
    }

    /// Ends every stream that is still open, and gives each job's account.
    pub fn finish(mut self) -> anyhow::Result<Vec<(String, Tally)>> {
        let pipeline = Arc::clone(&self.pipeline);
        for stream in &pipeline.streams {
            if self.nodes.iter().all(|node| node.stream.name != stream.name) {
                self.advance(stream, EventTime::MAX)?;
            }
        }
        Ok(self.nodes.into_iter().map(|node| (node.job.name.clone(), node.tally)).collect())
    }

    fn stopped(&self, node: usize) -> String {
        format!("job {} stopped", self.nodes[node].job.name)
    }
}
