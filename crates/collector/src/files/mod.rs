//! A watched folder: each record of each file, exactly once.
//!
//! Each transaction holds records together with the [`offsets`] that say how far their files have been read. After
//! any failure the offsets are loaded again, so nothing depends on what this process remembers.

mod archive;
mod bucket;
mod local;
mod offsets;
mod read_prefix;
mod reader;
mod scanner;
mod source;

use std::time::Duration;

use anyhow::bail;
use tidemark_engine::topics::JobTopics;
use tidemark_pipeline::{Job, Location, Pipeline, WatchedFiles, WhenDone};
use tidemark_runtime::{Backoff, Failure, TaskContext};

use crate::pending::PendingRecords;
use reader::TransactionalReader;
use scanner::Scanner;
use source::FileSource;

/// Between two looks at a folder that had nothing new.
const DEFAULT_TRIGGER: Duration = Duration::from_secs(1);

pub fn run(
    settings: &WatchedFiles,
    pipeline: &Pipeline,
    job: &Job,
    mut pending: PendingRecords,
    context: &TaskContext,
) -> anyhow::Result<()> {
    let folder = open(settings)?;
    let pause = job.trigger.map_or(DEFAULT_TRIGGER, |trigger| trigger.to_duration());
    let topics = JobTopics::new(pipeline, job);
    let mut scanner = Scanner::new(settings, &*folder, context.until_end);
    let mut backoff = Backoff::default();
    while !context.stop.is_requested() {
        let attempt =
            TransactionalReader::begin(&topics, &*folder, &mut pending, context).and_then(|mut reader| {
                while !context.stop.is_requested() {
                    let scan = scanner.scan(&mut reader)?;
                    backoff.reset();
                    context.report.set_trouble(scan.trouble.clone());
                    if scan.worked {
                        continue;
                    } else if context.until_end && !scan.waiting {
                        return Ok(scan.trouble);
                    }
                    context.stop.sleep(pause);
                }
                Ok(None)
            });
        match attempt {
            Ok(None) => break,
            Ok(Some(reason)) | Err(Failure::Fatal(reason)) => bail!(reason),
            Err(Failure::Transient(reason)) => {
                tracing::warn!("{reason}; starting again from the last commit");
                context.report.retried();
                context.report.set_trouble(Some(reason));
                context.stop.sleep(backoff.fail());
            }
        }
    }
    Ok(())
}

fn open(settings: &WatchedFiles) -> anyhow::Result<Box<dyn FileSource>> {
    let archive = if let WhenDone::Archive(archive) = &settings.when_done { Some(archive) } else { None };
    Ok(match (&settings.folder, archive) {
        (Location::Local(root), Some(Location::Local(archive))) => {
            Box::new(local::Local { root: root.clone(), archive: Some(archive.clone()) })
        }
        (Location::Local(root), _) => Box::new(local::Local { root: root.clone(), archive: None }),
        (Location::S3(folder), Some(Location::S3(archive))) => {
            Box::new(bucket::Bucket::new(folder, Some(archive))?)
        }
        (Location::S3(folder), _) => Box::new(bucket::Bucket::new(folder, None)?),
    })
}
