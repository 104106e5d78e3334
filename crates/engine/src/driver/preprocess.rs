//! Decodes one partition's records, tracks its watermark, and passes the rows to the job's [`Prepare`].

use tidemark_core::{EventTime, Fault, Logic, Output, Prepare, Rows, Shuffle};
use tidemark_pipeline::{Job, Pipeline};

use super::decode::{RecordDecoder, RecordRun};
use crate::commit::RowCounts;
use crate::watermark::WatermarkTracker;

/// Called with each watermark that must reach the merge step before the next row does. It has to pass on all that
/// was shuffled and emitted so far, and then that watermark.
pub type OnWatermark<'a> = dyn FnMut(&mut Shuffle, &mut Output, EventTime) -> Result<(), Fault> + 'a;

pub struct Preprocessor {
    decoders: Vec<RecordDecoder>,
    prepare: Box<dyn Prepare>,
    /// Sends the watermark before every row that is behind it, even if this job would treat the row no differently.
    /// A run over files needs that for the jobs downstream.
    pub sends_every_watermark: bool,
    pub shuffle: Shuffle,
    pub out: Output,
}

impl Preprocessor {
    pub fn new(pipeline: &Pipeline, job: &Job, logic: &dyn Logic, partitions: usize) -> Result<Self, Fault> {
        Ok(Self {
            decoders: job.inputs.iter().map(|input| RecordDecoder::new(pipeline, job, input)).collect(),
            prepare: logic.prepare()?,
            sends_every_watermark: false,
            shuffle: Shuffle::new(partitions),
            out: Output::new(job.made().map_or(&[], |stream| &stream.schema)),
        })
    }

    /// Takes some records of one input. Results collect in `shuffle` and `out`. `row_counts` gets the number of
    /// records, and `out` what became of each.
    pub fn push(
        &mut self,
        (input, run): (usize, &RecordRun<'_>),
        tracker: &mut WatermarkTracker,
        now: EventTime,
        row_counts: &mut RowCounts,
        on_watermark: &mut OnWatermark<'_>,
    ) -> Result<(), Fault> {
        let (batch, origins) = self.decoders[input].decode(run, now, &mut self.out, row_counts);
        let rows = |range, watermark| Rows { input, batch, range, watermark, now, origins: &origins };
        let (earliest, latest) = (batch.times.iter())
            .fold((EventTime::MAX, tracker.newest), |(earliest, latest), time| {
                (earliest.min(*time), latest.max(*time))
            });
        let observe = |tracker: &mut WatermarkTracker, row: usize| {
            tracker.observe(batch.times[row], || origins.timestamp(row, batch.times[row]), now);
        };
        let mut start = 0;
        match tracker.delay {
            None => {}
            // No row can be behind. Going backwards then looks up only the last row's timestamp.
            Some(delay) if earliest >= latest - delay => {
                (0..batch.len()).rev().for_each(|row| observe(tracker, row));
            }
            Some(_) => {
                for (row, time) in batch.times.iter().enumerate() {
                    let watermark = tracker.watermark();
                    let unsent = *time < watermark && tracker.sent < watermark;
                    if unsent
                        && (self.sends_every_watermark
                            || self.prepare.is_affected(input, *time, tracker.sent, watermark))
                    {
                        self.prepare.push(
                            &rows(start..row, tracker.sent),
                            &mut self.shuffle,
                            &mut self.out,
                        )?;
                        self.prepare.flush(&mut self.shuffle);
                        on_watermark(&mut self.shuffle, &mut self.out, watermark)?;
                        (start, tracker.sent) = (row, watermark);
                    }
                    observe(tracker, row);
                }
            }
        }
        self.prepare.push(&rows(start..batch.len(), tracker.sent), &mut self.shuffle, &mut self.out)
    }

    /// For tests, whose records and clock are made up: accepts records of any size, and times ahead of the clock.
    pub fn lift_input_limits(&mut self) {
        self.decoders.iter_mut().for_each(RecordDecoder::lift_limits);
    }

    pub fn prepare(&self) -> &dyn Prepare {
        &*self.prepare
    }

    /// Moves the partial results that are still being combined into `shuffle`.
    pub fn flush(&mut self) {
        self.prepare.flush(&mut self.shuffle);
    }
}
