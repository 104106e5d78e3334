//! A job's first step in a run over files. It needs nothing of the rest, so it can work on any thread.

use tidemark_core::{EventTime, Fault, Logic, Output, Shuffle};
use tidemark_pipeline::{Job, Pipeline};

use crate::step::commit::Commit;
use crate::step::emit::Emitter;
use crate::step::front::{Front, Tide};
use crate::step::intake::Run;

/// What a first step hands on, in order.
pub(super) enum Event {
    Emitted(Box<Commit>),
    Chunk(Vec<u8>),
    Watermark { input: usize, watermark: EventTime },
}

pub(super) struct Stage {
    front: Front,
    emitter: Emitter,
    pub tides: Vec<Tide>,
}

impl Stage {
    pub fn new(pipeline: &Pipeline, job: &Job, logic: &dyn Logic, replay: bool) -> Result<Self, Fault> {
        let mut front = Front::new(pipeline, job, logic, 1)?;
        front.always_cuts = true;
        let tides =
            job.inputs.iter().map(|input| if replay { Tide::new(&input.stream) } else { Tide::STILL });
        Ok(Self { front, emitter: Emitter::new(pipeline, job, EventTime::MIN, 0), tides: tides.collect() })
    }

    pub fn push(&mut self, input: usize, run: &Run<'_>) -> Result<Vec<Event>, Fault> {
        let (mut events, mut read, now) = (Vec::new(), Box::<Commit>::default(), crate::now());
        let tide = &mut self.tides[input];
        let mut hand_on = |shuffle: &mut Shuffle, out: &mut Output, watermark| {
            let mut commit = Box::<Commit>::default();
            commit.tally = self.emitter.drain(out, &mut commit, now);
            events.push(Event::Emitted(commit));
            events.extend(shuffle.take(0).into_iter().map(Event::Chunk));
            events.push(Event::Watermark { input, watermark });
            Ok(())
        };
        self.front.push((input, run), tide, now, &mut read.tally, &mut hand_on)?;
        self.front.flush();
        tide.sent = tide.sent.max(tide.watermark());
        hand_on(&mut self.front.shuffle, &mut self.front.out, tide.sent)?;
        events.push(Event::Emitted(read));
        Ok(events)
    }
}
