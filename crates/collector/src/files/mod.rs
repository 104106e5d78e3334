//! A watched folder: each record of each file, exactly once.
//!
//! A transaction holds records and the [`ledger`]'s note of how far their files have been read. After
//! any failure the ledger is loaded again, so nothing depends on what this process remembers.

mod archive;
mod bucket;
mod folder;
mod ledger;
mod local;
mod session;
mod watch;

use std::time::Duration;

use anyhow::bail;
use tidemark_pipeline::{Job, Location, Pipeline, WatchedFiles, WhenDone};
use tidemark_runtime::topics::JobTopics;
use tidemark_runtime::{Backoff, Failure, TaskContext};

use crate::Outbox;
use folder::Folder;
use session::Session;
use watch::Watch;

/// Between two looks at a folder that had nothing new.
const DEFAULT_TRIGGER: Duration = Duration::from_secs(1);

pub fn run(
    settings: &WatchedFiles,
    pipeline: &Pipeline,
    job: &Job,
    mut outbox: Outbox,
    context: &TaskContext,
) -> anyhow::Result<()> {
    let folder = open(settings)?;
    let pause = job.trigger.map_or(DEFAULT_TRIGGER, |trigger| trigger.to_duration());
    let topics = JobTopics::new(pipeline, job);
    let mut watch = Watch::new(settings, &*folder, context.until_end);
    let mut backoff = Backoff::default();
    while !context.stop.is_requested() {
        let attempt = Session::begin(&topics, &*folder, &mut outbox, context).and_then(|mut session| {
            while !context.stop.is_requested() {
                let pass = watch.pass(&mut session)?;
                backoff.reset();
                context.report.set_trouble(pass.trouble.clone());
                if pass.worked {
                    continue;
                } else if context.until_end && !pass.waiting {
                    return Ok(pass.trouble);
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

fn open(settings: &WatchedFiles) -> anyhow::Result<Box<dyn Folder>> {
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
