//! Rows that a sink writes together, and where each came from.

use std::collections::BTreeMap;

use tidemark_core::{EventTime, Origin, Origins, Output, Reject, write_json_object};

use crate::commit::RowCounts;
use crate::driver::{RecordDecoder, RecordRun};
use crate::records::{Offset, Partition};
use crate::step::StepPlan;

/// Roughly what a dead letter takes beside its payload.
const REJECT_BYTES: usize = 256;

pub struct SinkBatch {
    pub out: Output,
    /// For each partition that the batch has records of: the offset after them, and their row counts.
    pub parts: BTreeMap<Partition, (Offset, RowCounts)>,
    pub oldest_source_time: Option<EventTime>,
    origins: Vec<Origin>,
    /// The partition that each row was read from, as a place in `sources`.
    source_of_row: Vec<usize>,
    sources: Vec<Partition>,
    reject_bytes: usize,
}

impl SinkBatch {
    pub fn new(plan: &StepPlan) -> Self {
        Self {
            out: Output::new(plan.job.inputs.first().map_or(&[], |input| &input.schema)),
            parts: BTreeMap::new(),
            oldest_source_time: None,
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
        decoder: &mut RecordDecoder,
        (partition, run): (&Partition, &RecordRun<'_>),
        floor: EventTime,
        now: EventTime,
        row_counts: &mut RowCounts,
    ) {
        let (out, source) = (&mut self.out, self.sources.len());
        let rejects = out.rejects.len();
        self.sources.push(partition.clone());
        self.oldest_source_time = self.oldest_source_time.into_iter().chain(run.oldest_source_time()).min();
        let (batch, origins) = decoder.decode(run, now, out, row_counts);
        for row in 0..batch.len() {
            if batch.times[row] < floor {
                out.counts.filtered += 1;
                continue;
            }
            out.rows.push(batch.times[row], batch.ids[row], &batch.row(row));
            self.origins.push(origins.origin(row));
            self.source_of_row.push(source);
            out.counts.used += 1;
        }
        self.reject_bytes +=
            out.rejects[rejects..].iter().map(|reject| reject.payload.len() + REJECT_BYTES).sum::<usize>();
        row_counts.counts += std::mem::take(&mut out.counts);
    }

    /// Makes a dead letter of a row that the destination cannot hold.
    pub fn refuse(&mut self, row: usize, reason: String, plan: &StepPlan) {
        let (rows, mut payload) = (&self.out.rows, Vec::new());
        write_json_object(&plan.job.inputs[0].schema, &rows.row(row), &mut payload);
        let origin = self.origins[row].clone();
        self.out.rejects.push(Reject { reason, origin, payload, time: rows.times[row], id: rows.ids[row] });
        if let Some((_, row_counts)) = self.parts.get_mut(&self.sources[self.source_of_row[row]]) {
            row_counts.counts.used = row_counts.counts.used.saturating_sub(1);
            row_counts.counts.rejected += 1;
        }
    }
}
