//! Brings one partition's operator back: from its cache and the end of the `state` topic, or from all of that topic.

use tidemark_core::spill::{Pinned, Store};
use tidemark_core::{Changes, EventTime, Fault, Logic, Span};

use super::cache::Cache;
use super::entries::StateEntries;
use super::found::Found;
use super::header::StateHeader;
use super::job_metadata::check_fingerprint;
use super::manifest::Manifest;
use super::redo_log::RedoLog;
use crate::commit::Position;
use crate::driver::MergeDriver;
use crate::failure::{Failure, Result};
use crate::input::on_data_loss;
use crate::log::{Log, Seek};
use crate::records::{Offset, Partition};
use crate::report::StepReport;
use crate::step::StepPlan;

const REPORT_EVERY: Span = Span::seconds(2);
/// How a step's trouble begins during a restore.
pub const RESTORING: &str = "restoring the state";

pub struct Restored {
    pub driver: MergeDriver,
    pub header: StateHeader,
    pub entries: StateEntries,
    pub redo_log: RedoLog,
    /// What the first checkpoint has to write, beside the operator's changes.
    pub changes: Changes,
    /// `None` if the state must stay in memory.
    pub cache: Option<Cache>,
}

struct Restore<'a> {
    plan: &'a StepPlan,
    logic: &'a dyn Logic,
    log: &'a dyn Log,
    partition: Partition,
    committed: Option<&'a Position>,
    first: Offset,
    end: Offset,
    next_report: EventTime,
}

/// `committed` is the group's position, which must have been asked for first.
pub fn restore(
    plan: &StepPlan,
    logic: &dyn Logic,
    index: i32,
    committed: Option<&Position>,
    log: &dyn Log,
) -> Result<Restored> {
    let partition = Partition::new(&plan.topics.state, index);
    let one = std::slice::from_ref(&partition);
    let end = log.offsets(one, Seek::End)?[0];
    let first = if end == Offset(0) { end } else { log.offsets(one, Seek::First)?[0] };
    let mut restore =
        Restore { plan, logic, log, partition, committed, first, end, next_report: log.now() + REPORT_EVERY };
    let salt = log.now().0 as u64 ^ (index as u64) << 48;
    let store = || plan.space.as_ref().map(|space| space.store(&plan.job.name, Some(index), salt));
    if let Some(store) = store() {
        if let Some(manifest) = store.disk().manifest() {
            let cause = match (restore.with_cache(&store, &manifest), store.check()) {
                (_, Err(fault)) if fault.is_cache_lost() => "a file is damaged".to_owned(),
                (Err(Failure::Fatal(cause)), Ok(())) => cause,
                (result, checked) => return checked.map_err(Failure::from).and(result),
            };
            tracing::warn!(
                "the cache in {} is of no use, and is rebuilt from Kafka: {cause}",
                store.disk().name()
            );
        }
        let _ = store.disk().set_manifest(None);
        remove_files(&store, &Pinned::default());
    }
    let store = store();
    restore.run(restore.driver(store.as_ref())?, store, None)
}

/// Those that a crash left half written, or that are of a cache which is no use.
fn remove_files(store: &Store, except: &Pinned) {
    store
        .disk()
        .files()
        .into_keys()
        .filter(|file| !except.has(*file))
        .for_each(|file| store.disk().remove(file));
}

fn unusable(cause: &str) -> Failure {
    Failure::Fatal(cause.to_owned())
}

impl Restore<'_> {
    fn driver(&self, store: Option<&Store>) -> Result<MergeDriver> {
        let operator = self.logic.operator().ok_or(Fault::Damaged("a job with state has no operator"))?;
        Ok(MergeDriver::new(&self.plan.job, operator).with_store(store))
    }

    /// A fatal failure may be the cache's fault, so the caller tries again without it.
    fn with_cache(&mut self, store: &Store, manifest: &[u8]) -> Result<Restored> {
        let (manifest, mut driver) = (Manifest::read(manifest)?, self.driver(Some(store))?);
        if manifest.first != self.first || manifest.from >= self.end {
            return Err(unusable("the state topic has been cut or made anew"));
        }
        let pinned = driver.read_tables(&manifest.tables)?;
        remove_files(store, &pinned);
        self.run(driver, Some(store.clone()), Some((manifest, pinned)))
    }

    fn run(
        &mut self,
        mut driver: MergeDriver,
        store: Option<Store>,
        cached: Option<(Manifest, Pinned)>,
    ) -> Result<Restored> {
        let (store, (manifest, pinned)) = (store.filter(|_| driver.claim().is_some()), cached.unzip());
        let (from, has_cache) = (manifest.as_ref().map_or(self.first, |it| it.from), manifest.is_some());
        let mut found = Found::new(store.as_ref(), manifest);
        // From here on a failure that may pass leaves the cache's files where they are.
        let mut cache = store.map(|store| Cache::new(store, &self.partition, pinned, self.log.now()));
        self.read(from, &mut found)?;

        let header = found.header.as_deref().map(StateHeader::read).transpose()?;
        let replay = header.as_ref().and_then(|header| header.replay);
        let (redo_log, has_redo_log) =
            RedoLog::open(self.partition.index, std::mem::take(&mut found.redo_chunks), replay)?;
        for record in redo_log.unsent_state()? {
            found.take(record.key.unwrap_or_default(), record.value)?;
        }
        let entries = found.sizes();
        let offset = self.committed.map(|position| position.offset).unwrap_or_default();
        let handovers = self.committed.and_then(|position| position.note.handovers).unwrap_or(0);
        let is_whole = match &header {
            // A state that is older than the group's offset has lost its last commits.
            Some(header) => {
                has_redo_log
                    && (header.entries, header.bytes) == (entries.entries(), entries.bytes)
                    && header.offset >= offset
                    && header.handovers >= handovers
            }
            None => self.committed.is_none() && entries.entries() == 0,
        };
        if !is_whole {
            self.check_end_unmoved()?;
        }
        if has_cache && (found.lacks_marker() || !is_whole) {
            return Err(unusable("it does not match what the state topic has"));
        }

        let fingerprint = self.plan.fingerprint;
        let mut header = header.unwrap_or(StateHeader { fingerprint, offset, ..StateHeader::default() });
        header.is_finely_cut = entries.finely_cut > 0;
        let mut changes = Changes::default();
        if !is_whole {
            let loss = format!("records of the job's saved state are gone from {}", self.partition);
            on_data_loss(self.plan, &self.partition.topic, &loss)?;
            entries.sizes().for_each(|(key, _)| changes.delete(key.to_vec()));
            found = Found::default();
            // Until the entries are deleted, a restore must not take what is left of them for the state.
            (header.entries, header.resume.is_emitting) = (u64::MAX, false);
            header.handovers = header.handovers.max(handovers);
            if header.offset < offset {
                (header.offset, header.pieces_done) = (offset, 0);
            }
        }
        check_fingerprint(header.fingerprint, self.plan)?;

        let mut loaded = 0;
        found.drain(|key, value| {
            cache.iter_mut().for_each(|cache| cache.note_entry(key, value.bytes().ok()));
            driver.restore_entry(key, value)?;
            loaded += value.size() as u64;
            self.report("loading", loaded, entries.bytes)
        })?;
        if has_cache {
            let offsets_read = from.until(self.end);
            tracing::info!(
                partition = self.partition.index,
                offsets_read,
                "restored its state from the cache"
            );
        }
        Ok(Restored {
            driver: driver.finish_restore(&header.resume)?,
            header,
            entries,
            redo_log,
            changes,
            cache,
        })
    }

    /// If this copy stalled and another took over, what lies before the old end is no longer one commit's state: that
    /// end may be inside a transaction, and compaction drops the records that later ones replace. Nothing is lost then.
    fn check_end_unmoved(&self) -> Result<()> {
        if self.log.offsets(std::slice::from_ref(&self.partition), Seek::End)?[0] > self.end {
            return Err(Failure::Transient(format!("{} was written to during a restore", self.partition)));
        }
        Ok(())
    }

    fn read(&mut self, from: Offset, found: &mut Found) -> Result<()> {
        let (log, end) = (self.log, self.end);
        if from >= end {
            return Ok(());
        }
        log.read_state(&(self.partition.clone(), from, end), &mut |_, records, index| {
            records.key(index).map_or(Ok(()), |key| found.take(key, records.value(index).ok()))?;
            self.report("reading", from.until(records.offset(index)), from.until(end))
        })
    }

    fn report(&mut self, doing: &str, done: u64, all: u64) -> Result<()> {
        let now = self.log.now();
        if now < self.next_report {
            return Ok(());
        }
        self.next_report = now + REPORT_EVERY;
        let progress = format!(
            "{RESTORING} of partition {}: {doing}, {}% done",
            self.partition.index,
            done * 100 / all.max(1)
        );
        tracing::info!("{progress}");
        self.plan
            .report
            .publish(self.plan.name(), StepReport { trouble: Some(progress), ..StepReport::default() });
        self.log.keep_alive()
    }
}
