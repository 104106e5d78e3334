//! The merge step. It reads a job's `shuffle` topic, and writes the job's output and its state.

use std::collections::BTreeMap;
use std::sync::Arc;

use tidemark_core::{EventTime, Logic, Span};

use super::checkpoints::MAX_BUDGETS;
use super::shard::Shard;
use super::work_limit::{BytesUsed, WorkLimit};
use crate::commit::{Commit, CommitNeed, Position};
use crate::failure::{Failure, Result};
use crate::handover::{Receiver, Taken};
use crate::input::{Cursor, Cursors, bridge_gap};
use crate::log::{Log, Start};
use crate::records::{Buffer, Fetched, Partition};
use crate::report::StepReport;
use crate::state::JobMetadata;
use crate::step::{FETCH_CHUNKS, Step, StepPlan};
use crate::timer::Every;
use crate::watermark::{InputTopic, WatermarkStatus, WatermarkUpdate};

/// A read step hands over a large commit in this many pieces, so that both steps work at once.
const PIECES_A_BUDGET: usize = 16;

pub struct MergeStep {
    plan: StepPlan,
    logic: Arc<dyn Logic>,
    floor: EventTime,
    cursors: Cursors,
    shards: BTreeMap<Partition, Shard>,
    /// The watermark of each shard that was last written to the progress topic.
    reported: BTreeMap<Partition, WatermarkStatus>,
    /// Repeats unchanged watermarks now and then, since retention removes old records from the progress topic.
    repeat: Every,
    /// The bytes that the shards have used since the last commit.
    used: BytesUsed,
    receiver: Option<Receiver>,
}

impl MergeStep {
    pub fn new(
        plan: &StepPlan,
        logic: Arc<dyn Logic>,
        metadata: &JobMetadata,
        log: &dyn Log,
    ) -> Result<Self> {
        let all = log.partitions(&plan.topics.shuffle)?;
        if all.len() != log.partitions(&plan.topics.state)?.len() {
            return Err(Failure::Fatal(format!(
                "topics {} and {} differ in their number of partitions, so keys would be parted from their state. \
                 Internal topics cannot grow; set [kafka] partitions and run `tidemark reset {} {}`",
                plan.topics.shuffle,
                plan.topics.state,
                plan.pipeline.path.display(),
                plan.job.name
            )));
        }
        Ok(Self {
            logic,
            floor: metadata.floor(),
            cursors: Cursors { all, ..Cursors::default() },
            shards: BTreeMap::new(),
            reported: BTreeMap::new(),
            repeat: Every::new(Span::hours(1)),
            used: BytesUsed::default(),
            receiver: plan.handover.as_ref().map(|handover| Receiver::new(handover, log)),
            plan: plan.clone(),
        })
    }

    /// The group's positions. Kafka drops a position when its topic is deleted, and the copy in the job's metadata
    /// then tells which topic it was of.
    fn positions(&self, partitions: &[Partition], log: &dyn Log) -> Result<Vec<Option<Position>>> {
        let mut positions = log.committed_positions(partitions)?;
        if positions.iter().any(Option::is_none) {
            let metadata = JobMetadata::read(log, &self.plan.topics)?;
            for (partition, position) in
                partitions.iter().zip(&mut positions).filter(|(_, saved)| saved.is_none())
            {
                *position = metadata.position(partition)?;
            }
        }
        Ok(positions)
    }

    /// Says whether the commit has room for more. A shard that still has work can go on only after a commit.
    fn merge(&mut self, log: &dyn Log) -> Result<bool> {
        let mut limit = WorkLimit::new(&self.plan, &mut self.used, log);
        for shard in self.shards.values_mut() {
            shard.work(&self.plan, &mut limit)?;
        }
        Ok(!limit.is_spent() && !self.shards.values().any(Shard::has_work))
    }

    /// Merges what the read step offers. Says whether the commit has room for more.
    fn merge_offer(&mut self, log: &dyn Log) -> Result<bool> {
        let (Some(receiver), budget) = (&mut self.receiver, self.plan.budget.bytes()) else {
            return Ok(true);
        };
        // Rows often grow on their way out, and what is not merged has to go through the topic after all.
        let room = budget.saturating_sub(self.used.input.max(self.used.output + budget / 4));
        let records = match receiver.take(room, &self.cursors, log)? {
            Taken::Nothing => return Ok(true),
            Taken::NoRoom => return Ok(false),
            Taken::Records(records) => Arc::new(records),
        };
        self.shards.values_mut().for_each(|shard| shard.enqueue_handed(&records));
        self.merge(log)
    }

    /// A read step learns how much a slow broker takes only from commits of its own.
    fn ask_for_offers(&self) {
        let (budget, receiver) = (&self.plan.budget, self.receiver.iter());
        let takes_them = self.cursors.owns_all() && !budget.has_shrunk();
        receiver.for_each(|it| it.ask_for(takes_them.then(|| budget.bytes().div_ceil(PIECES_A_BUDGET))));
    }

    fn progress(&mut self, now: EventTime) -> Option<WatermarkUpdate> {
        let repeats = self.repeat.tick(now);
        let mut statuses = Vec::new();
        for (partition, shard) in &self.shards {
            let status = shard.output_status();
            if self.reported.insert(partition.clone(), status) != Some(status) || repeats {
                statuses.push((0, partition.index as usize, status));
            }
        }
        let topics = vec![(InputTopic::MERGE_STEP, self.cursors.all.len())];
        (!statuses.is_empty()).then_some(WatermarkUpdate { is_new_owner: false, topics, statuses })
    }
}

impl Step for MergeStep {
    fn subscription(&mut self, _log: &dyn Log) -> Result<Vec<String>> {
        Ok(vec![self.plan.topics.shuffle.clone()])
    }

    fn assign(&mut self, added: &[Partition], log: &dyn Log) -> Result<()> {
        if added.iter().any(|partition| !self.cursors.all.contains(partition)) {
            return Err(Failure::Transient(format!("topic {} has grown", self.plan.topics.shuffle)));
        }
        // This waits for the last owner's transaction, so the state that is read next is its last.
        let saved = self.positions(added, log)?;
        let (mut opened, mut asked) = (Vec::new(), Vec::new());
        for ((partition, committed), left) in added.iter().zip(saved).zip((0..added.len()).rev()) {
            let (mut shard, offset) =
                Shard::open(&self.plan, &*self.logic, (partition, committed.as_ref()), self.floor, log)?;
            shard.make_room(left)?;
            let saved = Position { offset, note: committed.unwrap_or_default().note };
            asked.push((partition.clone(), saved.note.history.last));
            opened.push((shard, saved));
        }
        // Only now: if this copy stalled and another took over, the state's offset is past any end seen earlier,
        // which would pass for a loss of data.
        let found = log.inspect(&asked)?;
        for ((partition, (mut shard, saved)), found) in added.iter().zip(opened).zip(found) {
            let position = bridge_gap(&self.plan, partition, &saved, &found, log)?;
            if position.offset != saved.offset || position.note.history.loss != saved.note.history.loss {
                shard.forget_record();
            }
            tracing::debug!(partition = partition.index, rows = shard.state_size().rows, "restored");
            self.cursors.owned.insert(partition.clone(), Cursor::new(position, log.now()));
            self.shards.insert(partition.clone(), shard);
        }
        Ok(())
    }

    fn revoke(&mut self, removed: &[Partition]) -> Result<()> {
        for partition in removed {
            self.cursors.owned.remove(partition);
            self.shards.remove(partition);
            self.reported.remove(partition);
        }
        self.ask_for_offers();
        Ok(())
    }

    fn restart(&mut self, _log: &dyn Log) -> Result<Vec<Start>> {
        Ok(self.cursors.restart())
    }

    fn fetch_limit(&self, _now: EventTime) -> usize {
        if self.shards.values().any(Shard::has_work) { 0 } else { FETCH_CHUNKS }
    }

    fn take(&mut self, partition: &Partition, fetched: Fetched<'_>, log: &dyn Log) -> Result<()> {
        let now = log.now();
        let (Some(cursor), Some(shard)) =
            (self.cursors.owned.get_mut(partition), self.shards.get_mut(partition))
        else {
            return Ok(());
        };
        let range = cursor.advance(fetched, now);
        let Fetched::Records(records) = fetched else { return Ok(()) };
        for index in range {
            shard.enqueue(records.offset(index), records.raw(index));
        }
        Ok(())
    }

    fn work(&mut self, log: &dyn Log) -> Result<CommitNeed> {
        self.cursors.find_stops(self.plan.input_end.as_ref(), log)?;
        self.ask_for_offers();
        if !self.merge(log)? || !self.merge_offer(log)? {
            return Ok(CommitNeed::Now);
        }
        if let Some(need) = self.receiver.as_ref().and_then(Receiver::need) {
            return Ok(need);
        }
        let now = log.now();
        let has_news = self
            .shards
            .values_mut()
            .any(|shard| shard.is_dirty() || shard.needs_spill() || self.repeat.is_due(now))
            || self.cursors.owned.values().any(|cursor| cursor.has_drifted(now));
        Ok(if has_news { CommitNeed::Soon } else { CommitNeed::Nothing })
    }

    fn prepare_commit(&mut self, log: &dyn Log) -> Result<Commit> {
        let (mut unmerged, mut used) = (Buffer::default(), std::mem::take(&mut self.used));
        self.shards.values_mut().try_for_each(|shard| shard.return_handed(&mut unmerged))?;
        let mut commit = self.receiver.as_mut().map(|it| it.begin_commit(unmerged)).unwrap_or_default();
        let is_overfull = commit.bytes() > MAX_BUDGETS * self.plan.budget.bytes();
        let mut limit = WorkLimit::new(&self.plan, &mut used, log);
        for ((partition, shard), cursor) in self.shards.iter_mut().zip(self.cursors.owned.values_mut()) {
            let mut position = Position { offset: cursor.position, note: cursor.note.clone() };
            shard.prepare_commit(&mut position, &mut commit, &mut limit)?;
            if cursor.committed.is_none() {
                // The copy has only the topic's id, since it is not kept up to date.
                let mut copy = Position::default();
                copy.note.history.topic_id = position.note.history.topic_id.clone();
                JobMetadata::write_position(partition, &copy, &mut commit.metadata);
            }
            (cursor.committed, cursor.note) = (Some(position.offset), position.note.clone());
            commit.positions.push((partition.clone(), position));
        }
        if let Some(receiver) = self.receiver.as_ref().filter(|_| commit.read.is_some())
            && (is_overfull || self.shards.values().any(Shard::has_waiting_checkpoint))
        {
            return Err(receiver.give_up());
        }
        commit.progress = self.progress(log.now());
        Ok(commit)
    }

    fn committed(&mut self) -> Result<()> {
        self.shards.values_mut().try_for_each(Shard::committed)
    }

    /// A read step writes watermarks to every shuffle partition at each commit. So once every shard has had news,
    /// that transaction has arrived whole.
    fn has_whole_transaction(&self) -> bool {
        self.shards.values().all(|shard| shard.is_dirty())
    }

    fn is_finished(&self) -> bool {
        self.cursors.are_finished()
            && self.shards.values().all(|shard| !shard.has_work() && !shard.is_dirty())
    }

    fn cursors(&self) -> &Cursors {
        &self.cursors
    }

    fn describe(&self, report: &mut StepReport) {
        report.watermark = self.shards.values().map(Shard::watermark).min();
        report.state = self.shards.values().map(Shard::state_size).sum();
    }
}
