//! The real steps and commit logic over a Kafka that lives in memory, driven by one seed.
//!
//! The seed decides where batches and commits end, which partition is read next and, with
//! [`with_faults`](Simulation::with_faults), when copies crash, freeze, lose an answer or trade partitions.
//! It also picks the memory budget, so that state spills under most seeds, and damages caches among the faults.
//! A job is right if its final rows are the same for every seed.

mod broker;
mod caches;
mod commits;
mod disks;
mod events;
mod member;
mod stalls;

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::rc::Rc;
use std::sync::Arc;

use anyhow::{Context, bail};
use tidemark_core::{EventTime, Span};
use tidemark_engine::commit::RowCounts;
use tidemark_engine::failure::Failure;
use tidemark_engine::handover::Handover;
use tidemark_engine::input::{Done, InputEnd, TopicWriter};
use tidemark_engine::records::{Outgoing, Partition, Unpacked};
use tidemark_engine::report::Reporter;
use tidemark_engine::step::{IntoJobCode, StepPlan, Turn, Worker};
use tidemark_engine::topics::{JobTopics, all_topics};
use tidemark_pipeline::{Job, Pipeline};

use self::broker::Broker;
pub use self::broker::Handovers;
pub use self::commits::Unfinished;
use self::disks::Host;
use self::member::SimulatedMember;
use self::stalls::Stall;

/// A run that takes more turns than this is stuck.
const MAX_TURNS: usize = 20_000_000;

type Event = Box<dyn FnOnce(&mut Simulation)>;

struct Unit {
    plan: StepPlan,
    done: Done,
}

/// Tests read their figures from the simulated topics, so reports go nowhere.
struct Unreported;

impl Reporter for Unreported {}

pub struct Simulation {
    pipeline: Arc<Pipeline>,
    units: Vec<Unit>,
    broker: Rc<RefCell<Broker>>,
    seed: u64,
    hosts: BTreeMap<usize, Arc<Host>>,
    /// What is to happen during a run, and when.
    agenda: Vec<(EventTime, Event)>,
    stall: Stall,
}

/// One copy of one step.
struct Copy {
    unit: usize,
    /// The unit's, with a [`Handover`] that only the other step of the same copy has.
    plan: StepPlan,
    /// Its transactional id and group instance id.
    instance: u64,
    running: Option<(Worker, SimulatedMember)>,
    /// It does nothing before this.
    asleep_until: EventTime,
    is_finished: bool,
}

impl Simulation {
    /// When the simulated clock starts: 2030-01-01. Records get it as their timestamp.
    pub const START: EventTime = EventTime(1_893_456_000_000_000);

    /// Runs the jobs that `build` knows. Topics have `[kafka] partitions` partitions.
    pub fn new<W: IntoJobCode>(
        pipeline: &Arc<Pipeline>,
        build: impl Fn(&Arc<Pipeline>, &Arc<Job>) -> anyhow::Result<Option<W>>,
        seed: u64,
    ) -> anyhow::Result<Self> {
        let mut units = Vec::new();
        for job in pipeline.jobs.iter().filter(|job| !job.inputs.is_empty()) {
            let Some(code) = build(pipeline, job)?.and_then(W::into_job_code) else { continue };
            let plans = StepPlan::of_job(pipeline, job, code, Arc::new(Unreported));
            units.extend(plans.into_iter().map(|plan| Unit { plan, done: Done::default() }));
        }
        let mut broker = Broker::new(seed, Self::START);
        all_topics(pipeline).iter().for_each(|spec| broker.grow(&spec.name, spec.partitions as usize));
        Ok(Self {
            pipeline: Arc::clone(pipeline),
            units,
            broker: Rc::new(broker.into()),
            seed,
            hosts: BTreeMap::new(),
            agenda: Vec::new(),
            stall: Stall::default(),
        })
    }

    /// Runs up to three copies of each step, and has things go wrong with them.
    pub fn with_faults(self) -> Self {
        self.broker.borrow_mut().has_faults = true;
        self
    }

    /// Appends a record to a partition of a stream's or a table's topic, which grows if it has no such partition.
    pub fn send(&mut self, stream: &str, partition: usize, value: impl AsRef<[u8]>) {
        self.send_keyed(stream, partition, None, Some(value.as_ref()));
    }

    /// As [`send`](Self::send), for a record with a key or with no value.
    pub fn send_keyed(&mut self, stream: &str, partition: usize, key: Option<&[u8]>, value: Option<&[u8]>) {
        let (topic, mut broker) = (self.topic(stream), self.broker.borrow_mut());
        broker.grow(&topic, partition + 1);
        let record = Outgoing { partition: Some(partition as i32), key, value, stamp: None };
        broker.append(&topic, record, None);
    }

    /// Works off what was sent, as `--until-end` does: every partition ends idle, so the watermark is the
    /// greatest of them. All steps then stop, and the next run restores them.
    pub fn run(&mut self) -> anyhow::Result<()> {
        self.work_off(false)
    }

    /// Works off what was sent and ends the input for good, which closes every window.
    pub fn finish(&mut self) -> anyhow::Result<()> {
        self.work_off(true)
    }

    /// Runs as a service does for this much simulated time, and then kills every copy.
    pub fn run_for(&mut self, span: Span) -> anyhow::Result<()> {
        self.units.iter_mut().for_each(|unit| unit.plan.input_end = None);
        let end = self.now() + span;
        self.drive(|now, _| now >= end)
    }

    pub fn now(&self) -> EventTime {
        self.broker.borrow().now
    }

    /// A stream's committed rows as JSON, in the order they were written.
    pub fn rows(&self, stream: &str) -> Vec<String> {
        let may_have_packs = self.pipeline.stream(stream).is_some_and(|stream| stream.maker.is_some());
        let rows = |value: Vec<u8>| match may_have_packs {
            true => Unpacked::json_of(&value).expect("the simulation's own records are readable"),
            false => vec![value],
        };
        self.broker
            .borrow()
            .committed_values(&self.topic(stream))
            .flat_map(rows)
            .map(|value| String::from_utf8_lossy(&value).into_owned())
            .collect()
    }

    /// A job's committed row counts.
    pub fn row_counts(&self, job: &str) -> RowCounts {
        let (broker, mut total) = (self.broker.borrow(), RowCounts::default());
        let plans = self.units.iter().map(|unit| &unit.plan).filter(|plan| plan.job.name == job);
        plans
            .flat_map(|plan| broker.positions(plan.group()))
            .for_each(|position| total += position.note.row_counts);
        total
    }

    /// The bytes that a job's state topic would hold once compacted.
    pub fn state_bytes(&self, job: &str) -> usize {
        let Some(job) = self.pipeline.job(job) else { return 0 };
        let (topic, broker) = (JobTopics::new(&self.pipeline, job).state, self.broker.borrow());
        let tables =
            broker.partitions(&topic).into_iter().map(|partition: Partition| broker.table(&partition));
        tables.flatten().map(|(key, value)| key.len() + value.len()).sum()
    }

    /// How many faults there have been.
    pub fn faults(&self) -> u64 {
        self.broker.borrow().faults
    }

    /// Forgets all committed offsets, as Kafka does a week after a group's last member left.
    pub fn expire_groups(&mut self) {
        self.broker.borrow_mut().expire_groups();
    }

    /// Everything that Kafka holds: records and committed offsets.
    pub fn save(&self) -> Vec<u8> {
        self.broker.borrow().save()
    }

    /// Takes the place of what Kafka holds. The pipeline and the seed may differ from those that saved it.
    pub fn load(&mut self, saved: &[u8]) -> anyhow::Result<()> {
        Ok(self.broker.borrow_mut().load(saved)?)
    }

    fn topic(&self, stream: &str) -> String {
        let topic = self.pipeline.stream_or_table(stream).and_then(|stream| stream.topic());
        topic.unwrap_or_else(|| panic!("the pipeline has no stream `{stream}` with a topic")).to_owned()
    }

    fn work_off(&mut self, closes: bool) -> anyhow::Result<()> {
        self.units.iter_mut().for_each(|unit| unit.done = Done::default());
        let writers = self.units.iter().map(|Unit { plan, done }| TopicWriter {
            job: &plan.job,
            writes_shuffle: plan.writes_shuffle(),
            done,
        });
        let mut end = InputEnd::new(&self.pipeline, writers);
        end.closes = closes;
        self.units.iter_mut().for_each(|unit| unit.plan.input_end = Some(end.clone()));
        self.drive(|_, copies| copies.iter().all(|copy| copy.is_finished))
    }

    fn drive(&mut self, is_over: impl Fn(EventTime, &[Copy]) -> bool) -> anyhow::Result<()> {
        let (mut copies, mut handovers) = (Vec::new(), BTreeMap::<_, Arc<Handover>>::new());
        let spaces = [0, 1, 2].map(|copy| self.space(copy));
        for (unit, Unit { plan, .. }) in self.units.iter().enumerate() {
            let mut broker = self.broker.borrow_mut();
            let count = if broker.has_faults { 1 + broker.dice.below(spaces.len()) } else { 1 };
            // With one copy and no faults, the shuffle topic would otherwise hardly be used.
            let shared = plan.handover.as_ref().filter(|_| self.seed % 4 != 3);
            let copy = |number: usize| Copy {
                unit,
                plan: StepPlan {
                    handover: shared
                        .map(|_| handovers.entry((plan.job.name.clone(), number)).or_default().clone()),
                    space: Some(spaces[number].clone()),
                    ..plan.clone()
                },
                instance: broker.dice.next(),
                running: None,
                asleep_until: EventTime::MIN,
                is_finished: false,
            };
            copies.extend((0..count).map(copy));
        }
        for _ in 0..MAX_TURNS {
            if is_over(self.now(), &copies) {
                self.broker.borrow_mut().end_sessions();
                return Ok(());
            }
            let waking = copies.iter().filter(|copy| !copy.is_finished).map(|copy| copy.asleep_until).min();
            let now = self.broker.borrow_mut().pass_time(waking.unwrap_or(EventTime::MIN));
            self.run_agenda(now);
            let awake: Vec<usize> = (0..copies.len())
                .filter(|at| !copies[*at].is_finished && copies[*at].asleep_until <= now)
                .collect();
            let Some(chosen) = awake.get(self.broker.borrow_mut().dice.below(awake.len())).copied() else {
                continue;
            };
            let unit = &self.units[copies[chosen].unit];
            self.turn(&mut copies[chosen])
                .inspect_err(|_| self.broker.borrow_mut().end_sessions())
                .with_context(|| format!("job {} stopped (seed {})", unit.plan.job.name, self.seed))?;
            if copies.iter().all(|copy| copy.is_finished || copy.unit != copies[chosen].unit) {
                unit.done.set();
            }
        }
        bail!("the simulation does not come to an end (seed {})", self.seed)
    }

    fn run_agenda(&mut self, now: EventTime) {
        while let Some(due) = self.agenda.iter().position(|(at, _)| *at <= now) {
            (self.agenda.remove(due).1)(self);
        }
    }

    fn turn(&self, copy: &mut Copy) -> Result<(), Failure> {
        let plan = &copy.plan;
        let turn = match &mut copy.running {
            Some((worker, member)) => worker.turn(member),
            None => {
                let member = SimulatedMember::connect(&self.broker, plan, copy.instance, &self.stall);
                Worker::start(plan, &member)
                    .map(|worker| copy.running = Some((worker, member)))
                    .map(|()| Turn::Busy)
            }
        };
        let mut broker = self.broker.borrow_mut();
        match turn {
            Err(Failure::Fatal(reason)) => return Err(Failure::Fatal(reason)),
            Ok(Turn::Finished) => {
                broker.evict(plan.group(), copy.instance);
                copy.is_finished = true;
            }
            Ok(_) if broker.fault(150) => broker.reshuffle(plan.group()),
            // Frozen past its session: it wakes as a zombie, believing that it still has its partitions.
            Ok(_) if broker.fault(200) => {
                broker.evict(plan.group(), copy.instance);
                copy.asleep_until = broker.now + Span::seconds(2);
            }
            Ok(Turn::Busy) if !broker.fault(100) => {}
            Ok(Turn::Rest(rest)) => copy.asleep_until = broker.now + rest.max(Span::millis(50)),
            Ok(Turn::Busy) | Err(Failure::Transient(_)) => {
                copy.running = None;
                // Under another name, it leaves its predecessor's transaction to time out.
                if broker.dice.below(2) == 0 {
                    broker.evict(plan.group(), copy.instance);
                    copy.instance = broker.dice.next();
                }
            }
        }
        Ok(())
    }
}
