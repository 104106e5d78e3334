//! A job's first step without its bookkeeping: decode, follow the partition's watermark, prepare.

use tidemark_core::{Batch, EventTime, Fault, Logic, Output, Prepare, Rows, Shuffle, Span};
use tidemark_pipeline::{Job, Pipeline, Stream};

use super::commit::Tally;
use super::intake::{Intake, Kept, Run};

/// The watermark of one partition of one input.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Tide {
    /// The newest event time; or, on a job's stream, the watermark that the job gave.
    pub newest: EventTime,
    /// The last watermark that the second step was told.
    pub sent: EventTime,
    /// `None` when the watermark is given, and not read off the rows.
    delay: Option<Span>,
}

impl Tide {
    /// For rows that move no watermark.
    pub const STILL: Self = Self { newest: EventTime::MIN, sent: EventTime::MIN, delay: None };

    pub fn new(stream: &Stream) -> Self {
        Self { delay: stream.maker.is_none().then_some(stream.options.watermark), ..Self::STILL }
    }

    pub fn watermark(&self) -> EventTime {
        self.newest - self.delay.unwrap_or_default()
    }

    /// A row counts for no more than its record's timestamp or the clock.
    #[inline]
    fn see(&mut self, batch: &Batch, kept: &Kept<'_>, row: usize, now: EventTime) {
        let time = batch.times[row];
        if time > self.newest {
            self.newest = self.newest.max(time.min(now).min(kept.timestamp(row, time).unwrap_or(now)));
        }
    }
}

/// Told of each watermark that has to go ahead of the next row, with all that was made before it.
pub(crate) type Cut<'a> = dyn FnMut(&mut Shuffle, &mut Output, EventTime) -> Result<(), Fault> + 'a;

pub(crate) struct Front {
    intakes: Vec<Intake>,
    prepare: Box<dyn Prepare>,
    /// Cut before every row behind the watermark, for the sake of the jobs downstream.
    pub always_cuts: bool,
    pub shuffle: Shuffle,
    pub out: Output,
}

impl Front {
    pub fn new(pipeline: &Pipeline, job: &Job, logic: &dyn Logic, partitions: usize) -> Result<Self, Fault> {
        Ok(Self {
            intakes: job.inputs.iter().map(|input| Intake::new(pipeline, job, input)).collect(),
            prepare: logic.prepare()?,
            always_cuts: false,
            shuffle: Shuffle::new(partitions),
            out: Output::new(job.made().map_or(&[], |stream| &stream.schema)),
        })
    }

    /// Counts the run in `tally`, but for the outcomes, which are in `out`.
    pub fn push(
        &mut self,
        (input, run): (usize, &Run<'_>),
        tide: &mut Tide,
        now: EventTime,
        tally: &mut Tally,
        cut: &mut Cut<'_>,
    ) -> Result<(), Fault> {
        let (batch, kept) = self.intakes[input].decode(run, now, &mut self.out, tally);
        let rows = |range, watermark| Rows { input, batch, range, watermark, now, origins: &kept };
        let (earliest, latest) = (batch.times.iter())
            .fold((EventTime::MAX, tide.newest), |(earliest, latest), time| {
                (earliest.min(*time), latest.max(*time))
            });
        let mut start = 0;
        match tide.delay {
            None => {}
            // No row can be behind. Going backwards then looks up only the last row's timestamp.
            Some(delay) if earliest >= latest - delay => {
                (0..batch.len()).rev().for_each(|row| tide.see(batch, &kept, row, now));
            }
            Some(_) => {
                for (row, time) in batch.times.iter().enumerate() {
                    let watermark = tide.watermark();
                    let unsent = *time < watermark && tide.sent < watermark;
                    if unsent
                        && (self.always_cuts || self.prepare.is_affected(input, *time, tide.sent, watermark))
                    {
                        self.prepare.push(&rows(start..row, tide.sent), &mut self.shuffle, &mut self.out)?;
                        self.prepare.flush(&mut self.shuffle);
                        cut(&mut self.shuffle, &mut self.out, watermark)?;
                        (start, tide.sent) = (row, watermark);
                    }
                    tide.see(batch, &kept, row, now);
                }
            }
        }
        self.prepare.push(&rows(start..batch.len(), tide.sent), &mut self.shuffle, &mut self.out)
    }

    pub fn flush(&mut self) {
        self.prepare.flush(&mut self.shuffle);
    }
}
