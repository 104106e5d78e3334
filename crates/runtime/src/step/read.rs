//! A job's first step: from public topics to its `shuffle` topic or, with no state, to its output.

use tidemark_core::{EventTime, Logic, Shuffle};
use tidemark_pipeline::JobKind;

use super::align::Aligner;
use super::budget::Portion;
use super::commit::{Commit, Tally};
use super::cursors::Cursors;
use super::emit::Emitter;
use super::front::{Front, Tide};
use super::inputs::Inputs;
use super::ledger::{Ledger, fingerprint_hash};
use super::log::{Log, Start};
use super::marks::{Mark, Marks};
use super::outbox::Outbox;
use super::senders::Senders;
use super::{FETCH_RECORDS, Need, Step, StepPlan};
use crate::failure::Result;
use crate::monitor::StepReport;
use crate::records::{Fetched, Offset, Partition};

/// One record can explode into many megabytes, whatever those before it gave.
const FETCH_TO_EXPLODE: usize = 16;

/// One fetch, or one flush of what was combined, should fill no more than this part of a commit.
const PARTS_OF_COMMIT: usize = 4;

pub(super) struct ReadStep {
    plan: StepPlan,
    inputs: Inputs,
    senders: Senders,
    aligner: Aligner,
    front: Front,
    outbox: Outbox,
    emitter: Emitter,
    commit: Commit,
    /// For what was taken since the last commit.
    need: Need,
    fetch: Portion,
    /// While commits are reduced: how many rows may be combined unseen, and how many are.
    flush: Portion,
    combined: usize,
}

impl ReadStep {
    pub fn new(plan: &StepPlan, logic: &dyn Logic, ledger: Ledger, log: &dyn Log) -> Result<Self> {
        let partitions = if plan.job.is_stateful() { log.partitions(&plan.topics.shuffle)?.len() } else { 0 };
        let mut front = Front::new(&plan.pipeline, &plan.job, logic, partitions)?;
        front.shuffle = Shuffle::new(partitions).with_record_bytes(log.limits().shuffle);
        let explodes = matches!(&plan.job.kind, JobKind::Transform(transform) if transform.explode.is_some());
        Ok(Self {
            fetch: if explodes {
                Portion::new(1, FETCH_TO_EXPLODE)
            } else {
                Portion::new(FETCH_RECORDS, FETCH_RECORDS)
            },
            flush: Portion::new(1, usize::MAX),
            combined: 0,
            senders: Senders::new(plan),
            aligner: Aligner::new(),
            front,
            outbox: Outbox::new(fingerprint_hash(&plan.job), partitions, log.limits().shuffle),
            emitter: Emitter::new(&plan.pipeline, &plan.job, ledger.floor(), log.now().0 as u128)
                .for_kafka(log.limits()),
            inputs: Inputs::new(plan, ledger),
            commit: Commit::default(),
            need: Need::Nothing,
            plan: plan.clone(),
        })
    }

    fn waiting_bytes(&self) -> usize {
        self.commit.bytes() + self.outbox.bytes() + self.front.shuffle.bytes()
    }

    /// What is being combined shows its size only when it is flushed. A reduced commit has no room for much.
    fn limit_combining(&mut self, rows: usize) {
        self.combined += rows;
        if self.plan.budget.is_reduced() && self.combined >= self.flush.records {
            let before = self.waiting_bytes();
            self.front.flush();
            let (rows, made) = (std::mem::take(&mut self.combined), self.waiting_bytes() - before);
            self.flush.note(rows, made, self.plan.budget.bytes() / PARTS_OF_COMMIT);
        }
    }
}

impl Step for ReadStep {
    fn subscription(&mut self, log: &dyn Log) -> Result<Vec<String>> {
        self.inputs.subscription(log)
    }

    fn assign(&mut self, added: &[Partition], log: &dyn Log) -> Result<()> {
        self.inputs.assign(added, log)?;
        self.senders.assign(added, &self.inputs, log.now());
        Ok(())
    }

    fn revoke(&mut self, removed: &[Partition]) -> Result<()> {
        self.inputs.revoke(removed);
        self.senders.revoke(removed);
        Ok(())
    }

    fn restart(&mut self, log: &dyn Log) -> Result<Vec<Start>> {
        Ok([self.inputs.cursors.restart(), self.senders.restart(log)?].concat())
    }

    fn room(&self, now: EventTime) -> usize {
        self.inputs.room(now).min(self.fetch.records)
    }

    fn take(&mut self, partition: &Partition, fetched: Fetched<'_>, now: EventTime) -> Result<()> {
        let Some(cursor) = self.inputs.cursors.owned.get_mut(partition) else {
            return self.senders.take_progress(partition, fetched, now);
        };
        let range = cursor.advance(fetched, now);
        let Fetched::Records(records) = fetched else { return Ok(()) };
        let (mut tally, count) = (Tally::default(), range.len() as u64);
        let before = self.waiting_bytes();
        self.inputs.for_each_run(partition, records, range, now, |input, place, run| {
            self.commit.saw(run.born());
            let mut message = self.senders.message_from(partition, input);
            let mut still = Tide::STILL;
            let sender = place.and_then(|place| self.senders.by_partition.get_mut(partition)?.get_mut(place));
            let tide = sender.map_or(&mut still, |sender| &mut sender.tide);
            self.front.push((input, run), tide, now, &mut tally, &mut |shuffle, _, watermark| {
                message.senders.iter_mut().for_each(|sender| sender.2 = Mark::active(watermark));
                self.outbox.push(shuffle, &message);
                Ok(())
            })?;
            Ok(())
        })?;
        tally += self.emitter.drain(&mut self.front.out, &mut self.commit, now);
        self.commit.tally += tally;
        let made = self.waiting_bytes().saturating_sub(before);
        self.fetch.note(count as usize, made, self.plan.budget.bytes() / PARTS_OF_COMMIT);
        self.limit_combining(tally.rows_in as usize);
        if tally.rows_in > 0 {
            let is_dropped = tally.rows_in == tally.counts.filtered;
            self.need = self.need.max(if is_dropped { Need::Later } else { Need::Soon });
        }
        if let Some(cursor) = self.inputs.cursors.owned.get_mut(partition) {
            cursor.note.tally += tally;
            cursor.rows_a_record = tally.rows_in.div_ceil(count.max(1)).max(1);
        }
        if let Some(watermark) = self.senders.watermark(partition) {
            self.aligner.note(partition, watermark, tally.rows_in);
        }
        Ok(())
    }

    fn work(&mut self, log: &dyn Log) -> Result<Need> {
        let cursors = &mut self.inputs.cursors;
        cursors.find_stops(self.plan.finish.as_ref(), log)?;
        let mut has_news = self.senders.update(cursors, log)?;
        if self.plan.job.is_stateful()
            && self.aligner.apply(cursors, &self.senders, log)?
            && !cursors.others().is_empty()
        {
            self.need = Need::Soon;
        }
        let now = log.now();
        has_news |= cursors.owned.values().any(|cursor| cursor.has_drifted(now));
        let is_full = self.waiting_bytes() >= self.plan.budget.bytes();
        Ok(if is_full {
            Need::Now
        } else if has_news {
            Need::Soon
        } else {
            self.need
        })
    }

    fn seal(&mut self, log: &dyn Log) -> Result<Commit> {
        (self.need, self.combined) = (Need::Nothing, 0);
        self.senders.update(&self.inputs.cursors, log)?;
        self.senders.confirm_idle(&self.inputs.cursors, log)?;
        let mut commit = std::mem::take(&mut self.commit);
        let wakings = self.senders.wakings();
        let marks = self.senders.say(&mut self.inputs.cursors, log.now());
        let positions: Vec<_> = self
            .inputs
            .cursors
            .owned
            .iter()
            .map(|(partition, cursor)| (partition.clone(), cursor.position))
            .collect();
        if positions.is_empty() {
            return Ok(commit);
        }
        if self.plan.job.is_stateful() {
            self.front.flush();
            wakings.iter().for_each(|wakings| self.outbox.push_first(wakings));
            self.outbox.push(&mut self.front.shuffle, &Marks { fresh: false, ..marks });
            self.outbox.drain(commit.born, &mut commit.shuffle);
        } else {
            commit.progress = Some(marks);
        }
        for (partition, position) in positions {
            self.inputs.commit(&partition, position, true, &mut commit);
        }
        Ok(commit)
    }

    fn is_finished(&self) -> bool {
        self.inputs.cursors.are_finished() && self.senders.are_finished()
    }

    fn cursors(&self) -> &Cursors {
        &self.inputs.cursors
    }

    fn reading(&self) -> Vec<(Partition, Offset)> {
        let data =
            self.inputs.cursors.owned.iter().filter_map(|(partition, cursor)| cursor.reading(partition));
        data.chain(self.senders.reading()).collect()
    }

    fn describe(&self, report: &mut StepReport) {
        report.watermark = self.senders.least();
    }
}
