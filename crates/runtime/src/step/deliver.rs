//! The one step of a job whose rows leave Kafka: gather, write with back-off, then commit.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::{Arc, Mutex, PoisonError};

use tidemark_core::{EventTime, Span};

use super::commit::{Commit, Tally};
use super::cursors::{Cursor, Cursors};
use super::emit::Emitter;
use super::inputs::Inputs;
use super::intake::Intake;
use super::ledger::Ledger;
use super::load::Load;
use super::log::{Log, Start};
use super::{Need, Step, StepPlan};
use crate::clock::{Backoff, Every};
use crate::failure::{Failure, Result};
use crate::monitor::StepReport;
use crate::records::{Fetched, Offset, Partition, Records, index_at};
use crate::{BatchId, Delivery, Sink, SinkError};

/// A sink stops reading while this much waits for it. The bytes shrink with its commits, since each row may
/// become a dead letter.
const MAX_ROWS: usize = 200_000;
const MAX_BYTES: usize = 32 << 20;

/// All partitions together or, for a sink that needs stable batches, one partition.
struct Lane {
    open: Load,
    /// Its range is committed, or is in the commit at hand, so it must be written exactly so.
    claimed: Option<Load>,
    /// The end of a range that an earlier owner claimed, and that has yet to be read again.
    reclaim: Option<Offset>,
}

pub(super) struct DeliverStep {
    plan: StepPlan,
    sink: Arc<Mutex<Box<dyn Sink>>>,
    is_stable: bool,
    inputs: Inputs,
    intakes: Vec<Intake>,
    emitter: Emitter,
    floor: EventTime,
    lanes: BTreeMap<Option<Partition>, Lane>,
    is_open: bool,
    backoff: Backoff,
    /// While the sink is failing: why, and when to try again.
    trouble: Option<(String, EventTime)>,
    /// A sink that replaces rows can repeat some, so the lasting copy of its offsets may trail.
    copy_offsets: Every,
}

impl DeliverStep {
    pub fn new(plan: &StepPlan, sink: Arc<Mutex<Box<dyn Sink>>>, ledger: Ledger, log: &dyn Log) -> Self {
        let is_stable = sink.lock().unwrap_or_else(PoisonError::into_inner).needs_stable_batches();
        Self {
            sink,
            is_stable,
            intakes: plan
                .job
                .inputs
                .iter()
                .map(|input| Intake::new(&plan.pipeline, &plan.job, input))
                .collect(),
            emitter: Emitter::new(&plan.pipeline, &plan.job, EventTime::MIN, 0).for_kafka(log.limits()),
            floor: ledger.floor(),
            inputs: Inputs::new(plan, ledger),
            lanes: BTreeMap::new(),
            is_open: false,
            backoff: Backoff::default(),
            trouble: None,
            copy_offsets: Every::new(Span::minutes(1)),
            plan: plan.clone(),
        }
    }

    fn lane_of(&self, partition: &Partition) -> Option<Partition> {
        self.is_stable.then(|| partition.clone())
    }

    fn loads(&self) -> impl Iterator<Item = &Load> {
        self.lanes.values().flat_map(|lane| lane.claimed.iter().chain([&lane.open]))
    }

    fn is_full(&self) -> bool {
        self.loads().map(|load| load.out.rows.len()).sum::<usize>() >= MAX_ROWS
            || self.loads().map(Load::bytes).sum::<usize>() >= self.plan.budget.share_of(MAX_BYTES)
    }

    fn gather(
        &mut self,
        partition: &Partition,
        records: &dyn Records,
        range: Range<usize>,
        now: EventTime,
    ) -> Result<()> {
        let (Some(last), Some(lane)) = (range.clone().last(), self.lanes.get_mut(&self.lane_of(partition)))
        else {
            return Ok(());
        };
        let (load, mut tally) = (&mut lane.open, Tally::default());
        self.inputs.for_each_run(partition, records, range, now, |input, _, run| {
            load.add(&mut self.intakes[input], (partition, run), self.floor, now, &mut tally);
            Ok(())
        })?;
        let part = load.parts.entry(partition.clone()).or_default();
        part.0 = records.offset(last).next();
        part.1 += tally;
        Ok(())
    }

    fn is_resting(&self, now: EventTime) -> bool {
        self.trouble.as_ref().is_some_and(|(_, until)| now < *until)
    }

    /// Runs one call on the sink, unless it is resting after a failure. `None` means not now.
    fn attempt<T>(
        &mut self,
        now: EventTime,
        call: impl FnOnce(&mut dyn Sink) -> Result<T, SinkError>,
    ) -> Result<Option<T>> {
        if self.is_resting(now) {
            return Ok(None);
        }
        let mut sink = self.sink.lock().unwrap_or_else(PoisonError::into_inner);
        let opened = if self.is_open { Ok(()) } else { sink.open() };
        let result = opened.and_then(|()| call(sink.as_mut()));
        self.is_open = result.is_ok();
        match result {
            Ok(value) => {
                if self.trouble.take().is_some() {
                    tracing::info!("the destination takes rows again");
                }
                Ok(Some(value))
            }
            Err(SinkError::Fatal(reason)) => Err(Failure::Fatal(reason)),
            Err(SinkError::Transient(reason)) => {
                let pause = self.backoff.fail();
                tracing::warn!("{reason}; trying again in {pause:?}");
                self.plan.report.retried();
                self.trouble = Some((reason, now + Span(pause.as_micros() as i64)));
                Ok(None)
            }
        }
    }

    /// Writes a load and adds it to the commit, or gives it back.
    fn write(
        &mut self,
        mut load: Load,
        lasting: bool,
        commit: &mut Commit,
        now: EventTime,
    ) -> Result<Option<Load>> {
        let id = load.parts.first_key_value().filter(|_| self.is_stable).map(|(partition, (end, _))| {
            let cursor = &self.inputs.cursors.owned[partition];
            let first = cursor.committed.unwrap_or_default();
            BatchId {
                topic: cursor.note.history.batch_topic(&partition.topic),
                partition: partition.index,
                first: first.0,
                end: end.0,
            }
        });
        if !load.out.rows.is_empty() {
            let delivery = Delivery { rows: &load.out.rows, id: id.as_ref() };
            let Some(refused) = self.attempt(now, |sink| sink.write(&delivery))? else {
                return Ok(Some(load));
            };
            self.backoff.reset();
            refused.into_iter().for_each(|(row, reason)| load.refuse(row, reason, &self.plan));
        }
        commit.saw(load.born);
        self.emitter.drain(&mut load.out, commit, now);
        for (partition, (end, mut tally)) in load.parts {
            tally.rows_out = tally.counts.used;
            commit.tally += tally;
            if let Some(cursor) = self.inputs.cursors.owned.get_mut(&partition) {
                cursor.note.tally += tally;
                cursor.note.claim = None;
            }
            self.inputs.commit(&partition, end, lasting, commit);
        }
        Ok(None)
    }

    /// Moves a lane one stage on: a stable batch is claimed in one commit and written before the next.
    fn seal_lane(
        &mut self,
        lane: &mut Lane,
        lasting: bool,
        commit: &mut Commit,
        now: EventTime,
    ) -> Result<()> {
        if let Some(load) = lane.claimed.take() {
            lane.claimed = self.write(load, lasting, commit, now)?;
        } else if !lane.open.parts.is_empty() && lane.reclaim.is_none() {
            let load = std::mem::replace(&mut lane.open, Load::new(&self.plan));
            if !self.is_stable {
                lane.open = self.write(load, lasting, commit, now)?.unwrap_or_else(|| Load::new(&self.plan));
                return Ok(());
            }
            for (partition, (end, _)) in &load.parts {
                let Some(cursor) = self.inputs.cursors.owned.get_mut(partition) else { continue };
                cursor.note.claim = Some(end.0);
                let first = cursor.committed.take().unwrap_or_default();
                self.inputs.commit(partition, first, lasting, commit);
            }
            lane.claimed = Some(load);
        }
        Ok(())
    }

    fn holds(&self, partition: &Partition) -> bool {
        self.loads().any(|load| load.parts.contains_key(partition))
    }
}

impl Step for DeliverStep {
    fn subscription(&mut self, log: &dyn Log) -> Result<Vec<String>> {
        self.inputs.subscription(log)
    }

    fn assign(&mut self, added: &[Partition], log: &dyn Log) -> Result<()> {
        self.inputs.assign(added, log)?;
        for partition in self.inputs.with_retries(added) {
            let lane = self.lane_of(&partition);
            let Some(cursor) = self.inputs.cursors.owned.get_mut(&partition) else { continue };
            let reclaim =
                cursor.note.claim.map(Offset).filter(|end| self.is_stable && *end > cursor.position);
            // A claimed range is read to its end, even in a run that would stop sooner.
            cursor.stop = cursor.stop.map(|stop| stop.max(reclaim.unwrap_or(stop)));
            self.lanes.entry(lane).or_insert_with(|| Lane {
                open: Load::new(&self.plan),
                claimed: None,
                reclaim,
            });
        }
        Ok(())
    }

    fn revoke(&mut self, removed: &[Partition]) -> Result<()> {
        for partition in self.inputs.with_retries(removed) {
            if !self.is_stable && self.holds(&partition) {
                return Err(Failure::Transient(
                    "partitions moved while their rows waited for the destination".to_owned(),
                ));
            }
            self.lanes.remove(&Some(partition));
        }
        self.inputs.revoke(removed);
        Ok(())
    }

    fn restart(&mut self, _log: &dyn Log) -> Result<Vec<Start>> {
        Ok(self.inputs.cursors.restart())
    }

    fn room(&self, now: EventTime) -> usize {
        // Nothing is read before the start is committed, since a batch's id counts from there.
        let is_placed = self.inputs.cursors.owned.values().all(|cursor| cursor.committed.is_some());
        let reclaims = self.trouble.is_none() && self.lanes.values().any(|lane| lane.reclaim.is_some());
        if is_placed && (!self.is_full() || reclaims) { self.inputs.room(now) } else { 0 }
    }

    fn take(&mut self, partition: &Partition, fetched: Fetched<'_>, now: EventTime) -> Result<()> {
        let Some(cursor) = self.inputs.cursors.owned.get_mut(partition) else { return Ok(()) };
        let (mut range, position) = (cursor.advance(fetched, now), cursor.position);
        let key = self.lane_of(partition);
        if let Some(end) = self.lanes.get(&key).and_then(|lane| lane.reclaim).filter(|end| *end <= position) {
            if let Fetched::Records(records) = fetched {
                let split = index_at(records, end).clamp(range.start, range.end);
                self.gather(partition, records, range.start..split, now)?;
                range.start = split;
            }
            if let Some(lane) = self.lanes.get_mut(&key) {
                lane.open.parts.entry(partition.clone()).or_default().0 = end;
                (lane.claimed, lane.reclaim) =
                    (Some(std::mem::replace(&mut lane.open, Load::new(&self.plan))), None);
            }
        }
        let Fetched::Records(records) = fetched else { return Ok(()) };
        self.gather(partition, records, range, now)
    }

    fn work(&mut self, log: &dyn Log) -> Result<Need> {
        let now = log.now();
        self.inputs.cursors.find_stops(self.plan.finish.as_ref(), log)?;
        let cursors = &self.inputs.cursors.owned;
        if cursors.values().any(|cursor| cursor.committed.is_none()) {
            return Ok(Need::Now);
        }
        let has_rows = self.loads().any(|load| !load.out.rows.is_empty());
        if self.is_resting(now) || (!self.is_open && !has_rows && self.attempt(now, |_| Ok(()))?.is_none()) {
            return Ok(Need::Nothing);
        }
        let waits = |lane: &Lane| !lane.open.parts.is_empty() && lane.reclaim.is_none();
        let drifted =
            |(partition, cursor): (&Partition, &Cursor)| cursor.has_drifted(now) && !self.holds(partition);
        Ok(if self.lanes.values().any(|lane| lane.claimed.is_some() || (waits(lane) && self.is_full())) {
            Need::Now
        } else if self.lanes.values().any(waits) || self.inputs.cursors.owned.iter().any(drifted) {
            Need::Soon
        } else {
            Need::Nothing
        })
    }

    fn seal(&mut self, log: &dyn Log) -> Result<Commit> {
        let (now, mut commit) = (log.now(), Commit::default());
        let lasting = self.is_stable || self.copy_offsets.tick(now);
        let mut lanes = std::mem::take(&mut self.lanes);
        for lane in lanes.values_mut() {
            self.seal_lane(lane, lasting, &mut commit, now)?;
        }
        self.lanes = lanes;
        let is_done = |partition: &Partition| {
            !self.holds(partition) && commit.positions.iter().all(|(other, _)| other != partition)
        };
        let drifted = self
            .inputs
            .cursors
            .owned
            .iter()
            .filter(|(partition, cursor)| cursor.has_drifted(now) && is_done(partition));
        let drifted: Vec<_> =
            drifted.map(|(partition, cursor)| (partition.clone(), cursor.position)).collect();
        drifted
            .iter()
            .for_each(|(partition, position)| self.inputs.commit(partition, *position, lasting, &mut commit));
        Ok(commit)
    }

    fn is_finished(&self) -> bool {
        self.is_open && self.inputs.cursors.are_finished()
    }

    fn cursors(&self) -> &Cursors {
        &self.inputs.cursors
    }

    fn describe(&self, report: &mut StepReport) {
        report.trouble = self.trouble.as_ref().map(|(reason, _)| reason.clone());
    }
}
