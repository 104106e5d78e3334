//! Sends each dead letter once more to the job that rejected it.

use std::collections::BTreeMap;
use std::time::SystemTime;

use base64::Engine;
use serde::Deserialize;
use tidemark_engine::driver::reject_id;
use tidemark_engine::failure::Result;
use tidemark_engine::log::Seek;
use tidemark_engine::records::{Buffer, Offset, Outgoing, Partition, RecordContext, Retried, Stamp};
use tidemark_engine::state::JobMetadata;
use tidemark_engine::topics::{JobTopics, reads};
use tidemark_kafka::{Cluster, Reader, Transactor};
use tidemark_pipeline::{Job, Pipeline};

/// What one transaction carries at most. It is little, so that it passes a quota too.
const TRANSACTION_BYTES: usize = 256 << 10;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Retries {
    pub sent: u64,
    /// Rows that the job computed itself, or that it cannot place among its inputs. Only a reset redoes them.
    pub skipped: u64,
}

#[derive(Deserialize)]
struct Letter {
    job: String,
    topic: Option<String>,
    partition: Option<i32>,
    offset: Option<i64>,
    payload: String,
    payload_encoding: String,
}

/// Counts what [`retry`] would send, and changes nothing.
pub fn count(cluster: &Cluster, pipeline: &Pipeline, job: &Job) -> Result<Retries> {
    let (names, topics) = (JobTopics::new(pipeline, job), cluster.topics()?);
    if !topics.contains_key(&names.offsets) || !topics.contains_key(&names.dead_letters) {
        return Ok(Retries::default());
    }
    send(cluster, pipeline, job, None)
}

/// Sends those of a job's dead letters that no earlier retry or reset has dealt with.
pub fn retry(cluster: &Cluster, pipeline: &Pipeline, job: &Job) -> Result<Retries> {
    let names = JobTopics::new(pipeline, job);
    // This fences any other retry of the job, so the metadata that is read next is final.
    let transactor = Transactor::new(cluster.settings(), &format!("{}.retry", names.prefix))?;
    send(cluster, pipeline, job, Some(&transactor))
}

fn send(
    cluster: &Cluster,
    pipeline: &Pipeline,
    job: &Job,
    transactor: Option<&Transactor>,
) -> Result<Retries> {
    let names = JobTopics::new(pipeline, job);
    let metadata = JobMetadata::from_table(cluster.table(&Partition::new(&names.offsets, 0))?)?;
    let (partitions, id) = (cluster.partitions(&names.dead_letters)?, cluster.topic_id(&names.dead_letters)?);
    let (firsts, ends) =
        (cluster.offsets(&partitions, Seek::First)?, cluster.offsets(&partitions, Seek::End)?);
    let mut ranges = Vec::new();
    for ((partition, first), end) in partitions.into_iter().zip(firsts).zip(ends) {
        ranges.push((partition.clone(), metadata.retried(&partition, &id)?.max(first), end));
    }
    let (mut counts, mut records, mut reached) = (Retries::default(), Buffer::default(), BTreeMap::new());
    let commit = |records: &mut Buffer, reached: &BTreeMap<Partition, Offset>| {
        let mut metadata = Buffer::default();
        reached.iter().for_each(|(partition, offset)| {
            JobMetadata::write_retried(partition, &id, *offset, &mut metadata)
        });
        let records = std::mem::take(records);
        transactor.map_or(Ok(()), |to| to.write(&[(&names.retries, &records), (&names.offsets, &metadata)]))
    };
    Reader::new(cluster.settings(), &names.prefix, true)?.read_ranges(
        &ranges,
        &mut |partition, letters, index| {
            let letter = serde_json::from_slice::<Letter>(letters.raw(index)).ok();
            if let Some(letter) = letter.filter(|letter| letter.job == job.name) {
                match address(pipeline, job, letter, (letters.key(index), letters.stamp(index)), &mut records)
                {
                    Some(()) => counts.sent += 1,
                    None => counts.skipped += 1,
                }
            }
            reached.insert(partition.clone(), letters.offset(index).next());
            if records.bytes() >= TRANSACTION_BYTES { commit(&mut records, &reached) } else { Ok(()) }
        },
    )?;
    if !reached.is_empty() {
        commit(&mut records, &reached)?;
    }
    Ok(counts)
}

fn address(
    pipeline: &Pipeline,
    job: &Job,
    letter: Letter,
    (context, stamp): (Option<&[u8]>, Option<Stamp>),
    records: &mut Buffer,
) -> Option<()> {
    let partition = Partition::new(&letter.topic?, letter.partition?);
    // With two inputs on one topic, the one that did take the record would count it twice.
    if job.inputs.iter().filter(|input| reads(pipeline, &input.stream, &partition.topic)).count() != 1 {
        return None;
    }
    let value = match letter.payload_encoding.as_str() {
        "base64" => base64::engine::general_purpose::STANDARD.decode(&letter.payload).ok()?,
        _ => letter.payload.into_bytes(),
    };
    let stamp = stamp.map(|stamp| Stamp {
        id: reject_id(&job.name, stamp.id),
        born: SystemTime::now().into(),
        ..stamp
    })?;
    let (offset, context) =
        (Offset(letter.offset?), RecordContext::from_bytes(context.unwrap_or_default()).ok()?);
    let key = Retried { job: &job.name, partition, offset, stamp, value: &value, context }.to_key();
    records.push(Outgoing { partition: Some(0), key: Some(&key), value: Some(&value), stamp: Some(stamp) });
    Some(())
}
