//! One partition of a job's second step: its operator, its watermarks and its saved state.

use std::collections::VecDeque;

use tidemark_core::{Advance, Changes, EventTime, Fault, Logic, Operator, Output, OutputLimit, Progress};

use super::StepPlan;
use super::allowance::Allowance;
use super::budget::Budget;
use super::commit::{Commit, Position, Tally};
use super::emit::Emitter;
use super::gaps::on_data_loss;
use super::handover::{Handover, Sealed};
use super::head::Head;
use super::ledger::{changed, fingerprint_hash};
use super::log::Log;
use super::marks::{Frontier, Mark};
use super::outbox::{Parcel, Piece};
use super::saved::Saved;
use super::spool::Spool;
use crate::failure::Result;
use crate::records::{Offset, Partition};

pub(super) struct Shard {
    index: i32,
    fingerprint: u64,
    operator: Box<dyn Operator>,
    frontier: Frontier,
    at: Progress,
    /// The operator has yet to finish with the watermark.
    advancing: bool,
    /// It has yet to finish with the unfinished rows that changed. That goes before all else.
    emitting: bool,
    /// Fetched records, which wait here while a full commit is written.
    waiting: VecDeque<(Offset, Vec<u8>)>,
    pieces_done: usize,
    saved: Saved,
    record_bytes: usize,
    changes: Changes,
    out: Output,
    emitter: Emitter,
    /// The records and the account since it was last sealed.
    records: Commit,
    tally: Tally,
    handover: Handover,
    marks: OutputMarks,
    pub is_dirty: bool,
}

/// The output's watermark on its way to the jobs downstream. It must not overtake a row.
struct OutputMarks {
    /// When the operator was last done with the job's watermark.
    advanced: Mark,
    /// The last of those for which the operator has also emitted all unfinished rows.
    emitted: Mark,
    /// The last of those whose rows are all in a commit.
    written: Mark,
}

impl Shard {
    /// Restores a partition, and gives the offset of the shuffle topic to go on from.
    pub fn open(
        plan: &StepPlan,
        logic: &dyn Logic,
        (partition, committed): (&Partition, Option<&Position>),
        floor: EventTime,
        log: &dyn Log,
    ) -> Result<(Self, Offset)> {
        let (state, fingerprint) =
            (Partition::new(&plan.topics.state, partition.index), fingerprint_hash(&plan.job));
        let mut table = log.table(&state)?;
        let head = Saved::head_in(&table).map(Head::read).transpose()?;
        let (spool, has_spool) =
            Spool::open(state.index, &mut table, head.as_ref().and_then(|head| head.replay))?;
        let (saved, mut entries) = Saved::open(table)?;
        let offset = committed.map(|position| position.offset).unwrap_or_default();
        let is_whole = match &head {
            // A state that is older than the group's offset has lost its last commits.
            Some(head) => {
                has_spool
                    && (head.entries, head.bytes) == (saved.entries(), saved.bytes)
                    && head.offset >= offset
            }
            None => committed.is_none() && entries.is_empty(),
        };
        let mut changes = Changes::default();
        if !is_whole {
            on_data_loss(
                plan,
                &state.topic,
                &format!("records of the job's saved state are gone from {state}"),
            )?;
            std::mem::take(&mut entries).into_keys().for_each(|key| changes.delete(key));
        }
        let mut operator = logic.operator().ok_or(Fault::Damaged("a job with state has no operator"))?;
        for (key, value) in entries {
            operator.restore(&key, &value)?;
        }
        let mut head = head.unwrap_or(Head { fingerprint, offset, ..Head::default() });
        head.is_finely_cut = saved.finely_cut > 0;
        if !is_whole {
            // Until the entries are deleted, a restore must not take what is left of them for the state.
            (head.entries, head.is_emitting) = (u64::MAX, false);
            if head.offset < offset {
                (head.offset, head.pieces_done) = (offset, 0);
            }
        }
        let salt = (log.now().0 as u128) << 32 | partition.index as u128;
        let mut shard = Self {
            index: partition.index,
            fingerprint,
            frontier: Frontier::default(),
            at: Progress {
                watermark: head.watermark(),
                inputs: vec![EventTime::MIN; plan.job.inputs.len()],
                now: log.now(),
            },
            advancing: true,
            emitting: operator.finish_restore() == Advance::More || head.is_emitting,
            waiting: VecDeque::new(),
            pieces_done: 0,
            out: Output::new(plan.job.made().map_or(&[], |stream| &stream.schema)),
            emitter: Emitter::new(&plan.pipeline, &plan.job, floor, salt).for_kafka(log.limits()),
            records: Commit::default(),
            tally: Tally::default(),
            handover: Handover::new(partition.index, head.clone(), spool),
            marks: OutputMarks { advanced: Mark::UNHEARD, emitted: Mark::UNHEARD, written: Mark::UNHEARD },
            is_dirty: false,
            operator,
            changes,
            saved,
            record_bytes: log.limits().state,
        };
        shard.check(head.fingerprint, plan)?;
        shard.frontier.apply(&head.marks);
        shard.at.inputs.iter_mut().zip(head.inputs).for_each(|(input, saved)| *input = saved);
        shard.pieces_done = head.pieces_done;
        Ok((shard, head.offset))
    }

    fn check(&self, fingerprint: u64, plan: &StepPlan) -> Result<()> {
        if fingerprint == self.fingerprint {
            return Ok(());
        }
        Err(changed(&plan.pipeline, &plan.job, "another copy runs, or ran, a different pipeline file"))
    }

    /// For when the record that it had partly done is gone, so that the count does not pass on to the next.
    pub fn forget_record(&mut self) {
        self.pieces_done = 0;
    }

    pub fn enqueue(&mut self, offset: Offset, record: &[u8]) {
        self.waiting.push_back((offset, record.to_vec()));
    }

    pub fn has_work(&self) -> bool {
        self.advancing || self.emitting || self.handover.is_busy() || !self.waiting.is_empty()
    }

    /// Works until nothing waits or the allowance is used up.
    pub fn work(&mut self, plan: &StepPlan, allowance: &mut Allowance<'_>) -> Result<()> {
        if !self.has_work() || self.handover.is_busy() {
            return Ok(());
        }
        self.at.now = allowance.now();
        self.operator.set_output_limit(allowance.output_limit());
        while self.emitting && allowance.has_room() {
            self.emit(allowance)?;
        }
        self.advance(allowance)?;
        while let Some((offset, record)) = self.waiting.pop_front() {
            let parcel = Parcel::read(&record)?;
            self.check(parcel.fingerprint, plan)?;
            self.records.saw(parcel.born);
            for piece in parcel.pieces.iter().skip(self.pieces_done) {
                if self.emitting || self.advancing || !allowance.has_room() {
                    break;
                }
                self.take(piece, allowance)?;
                (self.pieces_done, self.is_dirty) = (self.pieces_done + 1, true);
            }
            if self.pieces_done < parcel.pieces.len() {
                self.waiting.push_front((offset, record));
                break;
            }
            self.pieces_done = 0;
        }
        Ok(())
    }

    fn take(&mut self, piece: &Piece<'_>, allowance: &mut Allowance<'_>) -> Result<()> {
        match piece {
            Piece::Chunk(chunk) => {
                self.operator.merge(chunk, &self.at, &mut self.out)?;
                allowance.used.input += chunk.len();
                self.drain(allowance);
            }
            Piece::Marks(marks) => {
                self.frontier.apply(marks);
                self.at.watermark = self.at.watermark.max(self.frontier.mark().watermark);
                for (input, watermark) in self.at.inputs.iter_mut().enumerate() {
                    *watermark = self.frontier.input_watermark(input).max(self.at.watermark).max(*watermark);
                }
            }
        }
        // A join may have more pairs for a chunk than one output holds. And rows behind the watermark may have
        // come, so an unmoved one is offered again too.
        self.advancing = true;
        self.advance(allowance)
    }

    fn advance(&mut self, allowance: &mut Allowance<'_>) -> Result<()> {
        while self.advancing && !self.emitting && allowance.has_room() {
            self.advancing = self.operator.advance(&self.at, &mut self.out)? == Advance::More;
            self.is_dirty |= !self.out.rows.is_empty() || !self.out.rejects.is_empty();
            self.drain(allowance);
            self.note_mark();
        }
        Ok(())
    }

    fn emit(&mut self, allowance: &mut Allowance<'_>) -> Result<()> {
        self.emitting = self.operator.emit_part(&self.at, &mut self.out)? == Advance::More;
        self.is_dirty = true;
        self.drain(allowance);
        if !self.emitting {
            self.note_mark();
            self.marks.emitted = self.marks.advanced;
        }
        Ok(())
    }

    /// An operator that is half way through a watermark has rows yet to emit that it may not count.
    fn note_mark(&mut self) {
        if !self.advancing {
            let idle = self.frontier.mark().idle && !self.operator.holds_rows();
            self.marks.advanced = Mark { watermark: self.operator.output_watermark(&self.at), idle };
        }
    }

    fn drain(&mut self, allowance: &mut Allowance<'_>) {
        let before = self.records.bytes();
        self.tally += self.emitter.drain(&mut self.out, &mut self.records, self.at.now);
        allowance.used.output += self.records.bytes() - before;
    }

    /// Adds as much of this partition's work to the commit as fits. `position` comes with the offset that has been
    /// fetched up to, and is left with the one to commit.
    pub fn seal(
        &mut self,
        position: &mut Position,
        commit: &mut Commit,
        allowance: &mut Allowance<'_>,
    ) -> Result<()> {
        let fetched = position.offset;
        if !self.handover.is_busy() {
            let sealed = self.save(fetched, allowance)?;
            self.handover.begin(sealed);
        }
        self.handover.fill(commit, position, allowance.budget)?;
        if !self.handover.is_busy() {
            self.marks.written = self.marks.emitted;
        }
        let head = self.handover.head();
        self.saved.write_head(head.to_bytes(), self.index, &mut commit.state);
        self.is_dirty = self.has_work();
        // A restore goes by the head. The group's offset stays short of the end while work is left, or the other
        // copies would take the partition for finished.
        let is_held_back = self.has_work() && head.offset >= fetched && fetched.0 > 0;
        position.offset = if is_held_back { Offset(fetched.0 - 1) } else { head.offset };
        Ok(())
    }

    /// Has the operator emit what there is room for, and save.
    fn save(&mut self, fetched: Offset, allowance: &mut Allowance<'_>) -> Result<Sealed> {
        self.at.now = allowance.now();
        loop {
            // Even with no room it must be asked, so that it saves which rows are still to come.
            let limit =
                if allowance.has_output_room() { allowance.output_limit() } else { OutputLimit::new(1, &[]) };
            self.operator.set_output_limit(limit);
            self.emit(allowance)?;
            if !self.emitting || !allowance.has_output_room() {
                break;
            }
        }
        self.operator.save(&mut self.changes);
        // A record cannot be spread over commits.
        let record_bytes = self.record_bytes.min(2 * allowance.budget.max(Budget::LEAST));
        self.saved.write(&mut self.changes, self.index, record_bytes, &mut self.records.state);
        let head = Head {
            fingerprint: self.fingerprint,
            offset: self.waiting.front().map_or(fetched, |(offset, _)| *offset),
            pieces_done: self.pieces_done,
            entries: self.saved.entries(),
            bytes: self.saved.bytes,
            watermark: Some(self.at.watermark),
            inputs: self.at.inputs.clone(),
            marks: self.frontier.to_marks(),
            is_emitting: self.emitting,
            replay: None,
            is_finely_cut: self.saved.finely_cut > 0,
        };
        let (records, tally) = (std::mem::take(&mut self.records), std::mem::take(&mut self.tally));
        Ok(Sealed { records, head, tally, state_rows: self.operator.state_rows() })
    }

    /// What the jobs downstream are told with the commit that it was just sealed for.
    pub fn output_mark(&self) -> Mark {
        Mark { idle: self.marks.written.idle && !self.has_work(), ..self.marks.written }
    }

    pub fn watermark(&self) -> EventTime {
        self.at.watermark
    }

    /// Its rows in memory, and its bytes in Kafka.
    pub fn state_size(&self) -> (u64, u64) {
        (self.operator.state_rows(), self.saved.bytes)
    }
}
