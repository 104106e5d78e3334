//! The same jobs over files, with no servers: one partition, no commits, and only final rows.

mod graph;
mod stage;

use std::collections::{BTreeMap, VecDeque};
use std::io::Read;
use std::sync::{Arc, Mutex, mpsc};

use tidemark_core::EventTime;
use tidemark_core::sync::lock;
use tidemark_engine::commit::RowCounts;
use tidemark_engine::driver::{RecordRun, RecordSource};
use tidemark_formats::{Chunk, FileReader};
use tidemark_pipeline::{Pipeline, Stream};

use self::graph::Graph;
pub use self::graph::Write;
use crate::work::Build;

/// More threads than this would wait for the one that reads the file.
const MAX_THREADS: usize = 8;

pub struct FileInput {
    pub stream: Arc<Stream>,
    /// What dead letters and errors call it.
    pub name: String,
    pub read: Box<dyn Read + Send>,
}

/// Runs every job that makes a stream, and gives each one's row counts.
///
/// With `replay`, watermarks move as on one partition, so rows can be late. Without, none moves before the
/// end of the input. Either way the end closes every window.
pub fn run(
    pipeline: &Arc<Pipeline>,
    build: Build,
    inputs: Vec<FileInput>,
    replay: bool,
    write: &mut Write<'_>,
) -> anyhow::Result<Vec<(String, RowCounts)>> {
    let mut graph = Graph::new(pipeline, build, replay, write)?;
    let mut sources: Vec<Source> =
        pipeline.streams.iter().filter(|stream| stream.is_declared()).map(Source::new).collect();
    for input in inputs {
        let source = sources.iter_mut().find(|source| source.stream.name == input.stream.name);
        source
            .ok_or_else(|| anyhow::anyhow!("`{}` is not a [stream] of the file", input.stream.name))?
            .files
            .push_back(input);
    }
    // The stream that is furthest behind goes next, so that a join holds little.
    while let Some(next) = (0..sources.len()).min_by_key(|source| graph.watermark(&sources[*source].stream)) {
        let stream = Arc::clone(&sources[next].stream);
        if !replay {
            read_in_parallel(&mut graph, sources.remove(next))?;
        } else if let Some(part) = sources[next].next_part()? {
            graph.push(&stream, &part.run())?;
        } else {
            sources.remove(next);
            graph.advance(&stream, EventTime::MAX)?;
        }
    }
    graph.finish()
}

/// Decodes and prepares on all cores, and merges in the file's order.
fn read_in_parallel(graph: &mut Graph<'_, '_>, source: Source) -> anyhow::Result<()> {
    if source.files.is_empty() {
        return Ok(());
    }
    let threads = std::thread::available_parallelism().map_or(1, |cores| cores.get().min(MAX_THREADS));
    let (stream, source) = (Arc::clone(&source.stream), Mutex::new(source));
    std::thread::scope(|scope| {
        let (sender, receiver) = mpsc::sync_channel(4 * threads);
        for _ in 0..threads {
            let (mut readers, sender, source) = (graph.readers_of(&stream)?, sender.clone(), &source);
            scope.spawn(move || {
                let next = || lock(source).next_part().transpose();
                while let Some(part) = next() {
                    let prepared = part.and_then(|part| {
                        let stages = readers
                            .iter_mut()
                            .map(|(job, input, reader)| Ok((*job, reader.push(*input, &part.run())?)));
                        Ok((part.serial, stages.collect::<anyhow::Result<Vec<_>>>()?))
                    });
                    if sender.send(prepared).is_err() {
                        return;
                    }
                }
            });
        }
        drop(sender);
        let (mut early, mut wanted) = (BTreeMap::new(), 0);
        for prepared in receiver {
            early.extend([prepared?]);
            while let Some(stages) = early.remove(&wanted) {
                stages.into_iter().try_for_each(|(job, events)| graph.apply(job, events))?;
                wanted += 1;
            }
        }
        Ok(())
    })
}

/// The files of one stream, one after another.
struct Source {
    stream: Arc<Stream>,
    files: VecDeque<FileInput>,
    open: Option<(Arc<str>, FileReader)>,
    opened: u32,
    serial: u64,
}

struct FilePart {
    chunk: Chunk,
    name: Arc<str>,
    file: u32,
    serial: u64,
}

impl Source {
    fn new(stream: &Arc<Stream>) -> Self {
        Self { stream: Arc::clone(stream), files: VecDeque::new(), open: None, opened: 0, serial: 0 }
    }

    fn next_part(&mut self) -> anyhow::Result<Option<FilePart>> {
        loop {
            if let Some((name, reader)) = &mut self.open
                && let Some(chunk) = reader.next_chunk()?
            {
                self.serial += 1;
                return Ok(Some(FilePart {
                    chunk,
                    name: Arc::clone(name),
                    file: self.opened - 1,
                    serial: self.serial - 1,
                }));
            }
            self.open = None;
            let Some(file) = self.files.pop_front() else { return Ok(None) };
            self.open = Some((
                file.name.as_str().into(),
                FileReader::open(file.read, &file.name, &self.stream.read)?,
            ));
            self.opened += 1;
        }
    }
}

impl FilePart {
    fn run(&self) -> RecordRun<'_> {
        RecordRun {
            source: RecordSource::File(&self.name, self.file),
            records: &self.chunk,
            range: 0..self.chunk.len(),
        }
    }
}
