//! Makes a new frozen log: `cargo test -p tidemark-testkit --test frozen -- --ignored --exact freeze::freeze`.

use std::fs::File;
use std::io::Write;
use std::path::Path;
use std::sync::Arc;

use flate2::Compression;
use flate2::write::GzEncoder;
use tidemark_core::{Advance, Changes, EventTime, Fault, Logic, Operator, Output, Prepare, Progress, Span};
use tidemark_pipeline::{Job, Pipeline};
use tidemark_runtime::Work;
use tidemark_testkit::{Simulation, Unfinished};

use super::{FROZEN_AT, build, folder, pipeline, send};

const STALLED: &str = "stalled on purpose";

/// The job's own first step, and a second that stops at its first chunk, which so stays in the shuffle topic.
struct Stalling(Arc<dyn Logic>);

impl Logic for Stalling {
    fn prepare(&self) -> Result<Box<dyn Prepare>, Fault> {
        self.0.prepare()
    }

    fn operator(&self) -> Option<Box<dyn Operator>> {
        Some(Box::new(Stalled))
    }
}

struct Stalled;

impl Operator for Stalled {
    fn merge(&mut self, _: &[u8], _: &Progress, _: &mut Output) -> Result<(), Fault> {
        Err(Fault::Unavailable(STALLED.to_owned()))
    }

    fn advance(&mut self, _: &Progress, _: &mut Output) -> Result<Advance, Fault> {
        Ok(Advance::Done)
    }

    fn save(&mut self, _: &mut Changes) {}

    fn restore(&mut self, _: &[u8], _: &[u8]) -> Result<(), Fault> {
        Ok(())
    }

    fn output_watermark(&self, _: &Progress) -> EventTime {
        EventTime::MIN
    }

    fn holds_rows(&self) -> bool {
        true
    }

    fn state_rows(&self) -> u64 {
        0
    }
}

/// Runs one job on a saved log, until it stalls or has worked off its input.
fn run_one(log: &[u8], name: &str, stalls: bool) -> Vec<u8> {
    let only = |pipeline: &Arc<Pipeline>, job: &Arc<Job>| {
        Ok(build(pipeline, job)?.filter(|_| job.name == name).map(|work| match work {
            Work::Logic(logic) if stalls => Work::Logic(Arc::new(Stalling(logic))),
            work => work,
        }))
    };
    let mut simulation = Simulation::new(&pipeline(), only, 1).unwrap();
    simulation.load(log).unwrap();
    match simulation.run() {
        Err(error) => assert!(stalls && format!("{error:#}").contains(STALLED), "{error:#}"),
        Ok(()) => assert!(!stalls, "`{name}` had nothing to merge"),
    }
    simulation.save()
}

#[test]
#[ignore = "writes a new fixture"]
fn freeze() {
    let mut simulation = Simulation::new(&pipeline(), build, 1).unwrap();
    for ids in [0..FROZEN_AT - 20, FROZEN_AT - 20..FROZEN_AT - 10] {
        send(&mut simulation, ids);
        simulation.run().unwrap();
    }
    // `clean` goes one batch further than the rest, so that the job after it has rows to stall on.
    send(&mut simulation, FROZEN_AT - 10..FROZEN_AT - 5);
    simulation.load(&run_one(&simulation.save(), "clean", false)).unwrap();
    send(&mut simulation, FROZEN_AT - 5..FROZEN_AT);
    let log = pipeline().jobs.iter().fold(simulation.save(), |log, job| run_one(&log, &job.name, true));

    let mut names = (1..).map(|number| folder().join(format!("format-{number}.gz")));
    write(&names.find(|name| !name.exists()).unwrap(), &log);
}

/// Runs one job with tiny commits, and kills it when the state of a partition is part-way in the wanted manner.
fn kill_part_way(log: &[u8], name: &str, wanted: Unfinished) -> Vec<u8> {
    let only =
        |pipeline: &Arc<Pipeline>, job: &Arc<Job>| Ok(build(pipeline, job)?.filter(|_| job.name == name));
    let attempt = |seed: u64| {
        let mut simulation = Simulation::new(&pipeline(), only, seed).unwrap().with_merge_budget(100);
        simulation.load(log).unwrap();
        simulation.run_for(Span::millis(100 + seed as i64 % 100 * 10)).unwrap();
        simulation.unfinished(name).contains(&wanted).then(|| simulation.save())
    };
    (0..1000).find_map(attempt).unwrap_or_else(|| panic!("`{name}` was never {wanted:?}"))
}

#[test]
#[ignore = "writes a new fixture"]
fn freeze_part_way() {
    let mut simulation = Simulation::new(&pipeline(), build, 1).unwrap();
    send(&mut simulation, 0..FROZEN_AT - 20);
    simulation.run().unwrap();
    send(&mut simulation, FROZEN_AT - 20..FROZEN_AT);
    let kills = [
        ("clean", Unfinished::Sending),
        ("sessions", Unfinished::Emitting),
        ("running", Unfinished::Emitting),
        ("top", Unfinished::Emitting),
        ("pairs", Unfinished::Sending),
        ("streaks", Unfinished::Sending),
    ];
    let log =
        kills.into_iter().fold(simulation.save(), |log, (job, wanted)| kill_part_way(&log, job, wanted));
    write(&folder().join("part-way.gz"), &log);
}

fn write(path: &Path, log: &[u8]) {
    let mut packed = GzEncoder::new(File::create_new(path).unwrap(), Compression::best());
    packed.write_all(log).unwrap();
    packed.finish().unwrap();
}
