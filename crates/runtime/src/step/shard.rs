//! One partition of a job's second step: its operator, its watermarks and its saved state.

use std::collections::VecDeque;
use std::sync::Arc;

use tidemark_core::codec::{Put, Reader};
use tidemark_core::{Advance, Changes, EventTime, Fault, Logic, Operator, Output, Progress};

use super::StepPlan;
use super::budget::Budget;
use super::commit::{Commit, Position, Tally};
use super::cursors::on_data_loss;
use super::emit::Emitter;
use super::ledger::{FORMAT, changed, check_format, fingerprint_hash};
use super::log::{Log, Seek};
use super::marks::{Frontier, Mark, Marks};
use super::outbox::{Parcel, Piece};
use super::saved::Saved;
use crate::failure::Result;
use crate::records::{Offset, Partition};

/// The runtime's own record in the state. It is written with every commit that changes it.
struct Head {
    fingerprint: u64,
    /// The shuffle record to go on with, and how many of its pieces are done.
    offset: Offset,
    pieces_done: usize,
    entries: u64,
    bytes: u64,
    watermark: EventTime,
    inputs: Vec<EventTime>,
    marks: Marks,
}

impl Head {
    fn to_bytes(&self) -> Vec<u8> {
        let mut out = vec![FORMAT];
        out.put_u64(self.fingerprint);
        out.put_i64(self.offset.0);
        out.put_usize(self.pieces_done);
        out.put_u64(self.entries);
        out.put_u64(self.bytes);
        out.put_time(self.watermark);
        out.put_usize(self.inputs.len());
        self.inputs.iter().for_each(|watermark| out.put_time(*watermark));
        self.marks.write(&mut out);
        out
    }

    fn read(bytes: &[u8]) -> Result<Self> {
        let mut reader = Reader::new(bytes);
        check_format(reader.u8()?)?;
        Ok(Self {
            fingerprint: reader.u64()?,
            offset: Offset(reader.i64()?),
            pieces_done: reader.usize()?,
            entries: reader.u64()?,
            bytes: reader.u64()?,
            watermark: reader.time()?,
            inputs: (0..reader.count()?).map(|_| reader.time()).collect::<Result<_, Fault>>()?,
            marks: Marks::read(&mut reader)?,
        })
    }
}

pub(super) struct Shard {
    index: i32,
    fingerprint: u64,
    budget: Arc<Budget>,
    operator: Box<dyn Operator>,
    frontier: Frontier,
    at: Progress,
    /// The operator has yet to finish with the watermark.
    advancing: bool,
    /// Fetched records, which wait here while a full commit is written.
    waiting: VecDeque<(Offset, Vec<u8>)>,
    pieces_done: usize,
    saved: Saved,
    changes: Changes,
    out: Output,
    emitter: Emitter,
    /// Not yet committed.
    tally: Tally,
    pub is_dirty: bool,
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
        let state = Partition::new(&plan.topics.state, partition.index);
        let (saved, head, mut entries) = Saved::open(log.table(&state)?)?;
        let mut head = head.as_deref().map(Head::read).transpose()?;
        let salt = (log.now().0 as u128) << 32 | partition.index as u128;
        let mut shard = Self {
            index: partition.index,
            fingerprint: fingerprint_hash(&plan.job),
            budget: Arc::clone(&plan.budget),
            operator: logic.operator().ok_or(Fault::Damaged("a job with state has no operator"))?,
            frontier: Frontier::default(),
            at: Progress {
                watermark: EventTime::MIN,
                inputs: vec![EventTime::MIN; plan.job.inputs.len()],
                now: log.now(),
            },
            advancing: true,
            waiting: VecDeque::new(),
            pieces_done: 0,
            changes: Changes::default(),
            out: Output::new(plan.job.made().map_or(&[], |stream| &stream.schema)),
            emitter: Emitter::new(&plan.pipeline, &plan.job, floor, salt).for_kafka(),
            tally: Tally::default(),
            is_dirty: false,
            saved,
        };
        let is_whole = match &head {
            Some(head) => (head.entries, head.bytes) == (shard.saved.entries(), shard.saved.bytes),
            None => committed.is_none() && entries.is_empty(),
        };
        if !is_whole {
            on_data_loss(
                plan,
                &state.topic,
                &format!("records of the job's saved state are gone from {state}"),
            )?;
            std::mem::take(&mut entries).into_keys().for_each(|key| shard.changes.delete(key));
        }
        for (key, value) in entries {
            shard.operator.restore(&key, &value)?;
        }
        let Some(head) = head.take() else {
            let kept = committed.map(|position| position.offset);
            return Ok((shard, kept.unwrap_or_default()));
        };
        shard.check(head.fingerprint, plan)?;
        shard.frontier.apply(&head.marks);
        shard.at.watermark = head.watermark;
        shard.at.inputs.iter_mut().zip(head.inputs).for_each(|(input, saved)| *input = saved);
        // A record that is partly done and has since been removed must not pass its count on to the next.
        let is_there = head.pieces_done > 0
            && log.offsets(std::slice::from_ref(partition), Seek::First)?[0] <= head.offset;
        shard.pieces_done = if is_there { head.pieces_done } else { 0 };
        Ok((shard, head.offset))
    }

    fn check(&self, fingerprint: u64, plan: &StepPlan) -> Result<()> {
        if fingerprint == self.fingerprint {
            return Ok(());
        }
        Err(changed(&plan.pipeline, &plan.job, "another copy runs, or ran, a different pipeline file"))
    }

    pub fn enqueue(&mut self, offset: Offset, record: &[u8]) {
        self.waiting.push_back((offset, record.to_vec()));
    }

    pub fn has_work(&self) -> bool {
        self.advancing || !self.waiting.is_empty()
    }

    /// Works until nothing waits or the commit is full.
    pub fn work(&mut self, plan: &StepPlan, commit: &mut Commit, now: EventTime) -> Result<()> {
        self.at.now = now;
        self.advance(commit)?;
        while let Some((offset, record)) = self.waiting.pop_front() {
            let parcel = Parcel::read(&record)?;
            self.check(parcel.fingerprint, plan)?;
            commit.saw(parcel.born);
            for piece in parcel.pieces.iter().skip(self.pieces_done) {
                if self.advancing || commit.bytes() >= self.budget.bytes() {
                    break;
                }
                self.take(piece, commit)?;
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

    fn take(&mut self, piece: &Piece<'_>, commit: &mut Commit) -> Result<()> {
        match piece {
            Piece::Chunk(chunk) => {
                self.operator.merge(chunk, &self.at, &mut self.out)?;
                self.drain(commit);
                // A join may have more pairs for the chunk than one output holds.
                self.advancing = true;
                self.advance(commit)?;
            }
            Piece::Marks(marks) => {
                self.frontier.apply(marks);
                let before = self.at.clone();
                self.at.watermark = self.at.watermark.max(self.frontier.mark().watermark);
                for (input, watermark) in self.at.inputs.iter_mut().enumerate() {
                    *watermark = self.frontier.input_watermark(input).max(self.at.watermark).max(*watermark);
                }
                // Rows behind the watermark may have come, so an unmoved one is offered again too.
                self.advancing = true;
                self.is_dirty |= self.at != before;
                self.advance(commit)?;
            }
        }
        Ok(())
    }

    fn advance(&mut self, commit: &mut Commit) -> Result<()> {
        while self.advancing && commit.bytes() < self.budget.bytes() {
            self.advancing = self.operator.advance(&self.at, &mut self.out)? == Advance::More;
            self.is_dirty |= !self.out.rows.is_empty();
            self.drain(commit);
        }
        Ok(())
    }

    fn drain(&mut self, commit: &mut Commit) {
        self.tally += self.emitter.drain(&mut self.out, commit, self.at.now);
    }

    /// Adds this partition's changes to the commit, and brings `position` up to date.
    pub fn seal(&mut self, position: &mut Position, commit: &mut Commit, now: EventTime) -> Result<()> {
        self.at.now = now;
        self.operator.emit(&self.at, &mut self.out)?;
        self.drain(commit);
        self.operator.save(&mut self.changes);
        self.saved.write(&mut self.changes, self.index, &mut commit.state);
        position.offset = self.waiting.front().map_or(position.offset, |(offset, _)| *offset);
        let head = Head {
            fingerprint: self.fingerprint,
            offset: position.offset,
            pieces_done: self.pieces_done,
            entries: self.saved.entries(),
            bytes: self.saved.bytes,
            watermark: self.at.watermark,
            inputs: self.at.inputs.clone(),
            marks: self.frontier.to_marks(),
        };
        self.saved.write_head(head.to_bytes(), self.index, &mut commit.state);
        commit.tally += self.tally;
        position.note.tally += std::mem::take(&mut self.tally);
        position.note.watermark = Some(self.at.watermark.0);
        position.note.state_rows = Some(self.operator.state_rows());
        self.is_dirty = false;
        Ok(())
    }

    /// What the jobs downstream are told. Only true once the rows emitted so far are written.
    pub fn output_mark(&self) -> Mark {
        let idle = self.frontier.mark().idle && !self.operator.holds_rows();
        Mark { watermark: self.operator.output_watermark(&self.at), idle }
    }

    pub fn is_advancing(&self) -> bool {
        self.advancing
    }

    pub fn watermark(&self) -> EventTime {
        self.at.watermark
    }

    /// Its rows in memory, and its bytes in Kafka.
    pub fn state_size(&self) -> (u64, u64) {
        (self.operator.state_rows(), self.saved.bytes)
    }
}
