//! Rows that a sink writes together, and where each came from.

use std::collections::BTreeMap;

use tidemark_core::{EventTime, Origin, Origins, Output, Reject, write_json_object};

use super::StepPlan;
use super::commit::Tally;
use super::intake::{Intake, Run};
use crate::records::{Offset, Partition};

/// Roughly what a dead letter takes beside its payload.
const REJECT_BYTES: usize = 256;

pub(super) struct Load {
    pub out: Output,
    /// For each partition that it has records of: the offset past them, and their account.
    pub parts: BTreeMap<Partition, (Offset, Tally)>,
    pub born: Option<EventTime>,
    origins: Vec<Origin>,
    /// The partition that each row was read from, as a place in `sources`.
    source_of_row: Vec<usize>,
    sources: Vec<Partition>,
    reject_bytes: usize,
}

impl Load {
    pub fn new(plan: &StepPlan) -> Self {
        Self {
            out: Output::new(plan.job.inputs.first().map_or(&[], |input| &input.schema)),
            parts: BTreeMap::new(),
            born: None,
            origins: Vec::new(),
            source_of_row: Vec::new(),
            sources: Vec::new(),
            reject_bytes: 0,
        }
    }

    pub fn bytes(&self) -> usize {
        self.out.rows.bytes() + self.reject_bytes
    }

    /// Decodes a run that was read from `partition`, and keeps its rows from `floor` on.
    pub fn add(
        &mut self,
        intake: &mut Intake,
        (partition, run): (&Partition, &Run<'_>),
        floor: EventTime,
        now: EventTime,
        tally: &mut Tally,
    ) {
        let (out, source) = (&mut self.out, self.sources.len());
        let rejects = out.rejects.len();
        self.sources.push(partition.clone());
        self.born = self.born.into_iter().chain(run.born()).min();
        let (batch, kept) = intake.decode(run, now, out, tally);
        for row in 0..batch.len() {
            if batch.times[row] < floor {
                out.counts.filtered += 1;
                continue;
            }
            out.rows.push(batch.times[row], batch.ids[row], &batch.row(row));
            self.origins.push(kept.origin(row));
            self.source_of_row.push(source);
            out.counts.used += 1;
        }
        self.reject_bytes +=
            out.rejects[rejects..].iter().map(|reject| reject.payload.len() + REJECT_BYTES).sum::<usize>();
        tally.counts += std::mem::take(&mut out.counts);
    }

    /// Makes a dead letter of a row that the destination cannot hold.
    pub fn refuse(&mut self, row: usize, reason: String, plan: &StepPlan) {
        let (rows, mut payload) = (&self.out.rows, Vec::new());
        write_json_object(&plan.job.inputs[0].schema, &rows.row(row), &mut payload);
        let origin = self.origins[row].clone();
        self.out.rejects.push(Reject { reason, origin, payload, time: rows.times[row], id: rows.ids[row] });
        if let Some((_, tally)) = self.parts.get_mut(&self.sources[self.source_of_row[row]]) {
            tally.counts.used = tally.counts.used.saturating_sub(1);
            tally.counts.rejected += 1;
        }
    }
}
