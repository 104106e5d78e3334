//! Rows that a sink writes together, and where each came from.

use std::collections::BTreeMap;
use std::sync::Arc;

use tidemark_core::{EventTime, Output, Reject, write_json_object};

use crate::commit::RowCounts;
use crate::driver::{Contexts, RecordDecoder, RecordRun, RecordSource};
use crate::failure::Result;
use crate::records::{Offset, Partition, Payload, RecordContext};
use crate::step::StepPlan;

/// Roughly what a dead letter takes beside its payload.
const REJECT_BYTES: usize = 256;

/// The memory of a smaller batch is given back, so a sink that has caught up holds little.
const REUSED_ROWS: usize = 10_000;

/// Where some consecutive rows came from.
struct RunOfRows {
    /// The index after its last row.
    end: usize,
    read_from: Partition,
    /// It differs from `read_from` for a retried dead letter.
    first_written_to: Partition,
}

pub struct SinkBatch {
    pub out: Output,
    /// Those of the dead letters in `out`.
    pub contexts: Contexts,
    /// For each partition that the batch has records of: the offset after them, and their row counts.
    pub parts: BTreeMap<Partition, (Offset, RowCounts)>,
    pub oldest_source_time: Option<EventTime>,
    /// The offset of each row's record.
    offsets: Vec<Offset>,
    runs: Vec<RunOfRows>,
    reject_bytes: usize,
}

impl SinkBatch {
    pub fn new(plan: &StepPlan) -> Self {
        Self {
            out: Output::new(plan.job.inputs.first().map_or(&[], |input| &input.schema)),
            contexts: Contexts::new(),
            parts: BTreeMap::new(),
            oldest_source_time: None,
            offsets: Vec::new(),
            runs: Vec::new(),
            reject_bytes: 0,
        }
    }

    /// An empty batch, which has this one's columns if they are large. Growing them costs more than filling them.
    pub fn successor(&mut self, plan: &StepPlan) -> Self {
        let mut next = Self::new(plan);
        if self.out.rows.len() >= REUSED_ROWS {
            std::mem::swap(&mut next.out.rows, &mut self.out.rows);
            next.out.rows.clear();
        }
        next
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
    ) -> Result<()> {
        let (rows_before, rejects, out) = (self.out.rows.len(), self.out.rejects.len(), &mut self.out);
        self.oldest_source_time = self.oldest_source_time.into_iter().chain(run.oldest_source_time()).min();
        let stream = Arc::clone(&decoder.stream);
        let (batch, origins) = decoder.decode(run, now, out, row_counts)?;
        if stream.is_declared() {
            origins.keep_contexts(&out.rejects[rejects..], &stream.read, &mut self.contexts);
        }
        let kept = (0..batch.len()).filter(|row| batch.times[*row] >= floor);
        self.offsets.extend(kept.clone().map(|row| origins.offset(row)));
        let used = self.offsets.len() - rows_before;
        if used == batch.len() {
            out.rows.append(batch);
        } else {
            kept.for_each(|row| out.rows.push(batch.times[row], batch.ids[row], &batch.row(row)));
        }
        out.counts.used += used as u64;
        out.counts.filtered += (batch.len() - used) as u64;
        let first_written_to =
            if let RecordSource::Retried(first) = run.source { first } else { partition }.clone();
        self.runs.push(RunOfRows { end: out.rows.len(), read_from: partition.clone(), first_written_to });
        self.reject_bytes +=
            out.rejects[rejects..].iter().map(|reject| reject.payload.len() + REJECT_BYTES).sum::<usize>();
        row_counts.counts += std::mem::take(&mut out.counts);
        Ok(())
    }

    /// Makes a dead letter of a row that the destination cannot hold.
    pub fn refuse(&mut self, row: usize, reason: String, plan: &StepPlan) {
        let (rows, mut payload) = (&self.out.rows, Vec::new());
        write_json_object(&plan.job.inputs[0].schema, &rows.row(row), &mut payload);
        let run = &self.runs[self.runs.partition_point(|run| run.end <= row)];
        let origin = run.first_written_to.origin(self.offsets[row]);
        if plan.job.inputs[0].stream.is_declared() {
            self.contexts
                .insert(rows.ids[row], RecordContext { payload: Payload::Row, ..RecordContext::default() });
        }
        self.out.rejects.push(Reject { reason, origin, payload, time: rows.times[row], id: rows.ids[row] });
        if let Some((_, row_counts)) = self.parts.get_mut(&run.read_from) {
            row_counts.counts.used = row_counts.counts.used.saturating_sub(1);
            row_counts.counts.rejected += 1;
        }
    }
}
