//! Where each job of a reset begins, from what event time its rows will be whole, and which stored rows go.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::SystemTime;

use anyhow::bail;
use tidemark_core::{EventTime, Span};
use tidemark_engine::failure::{Failure, Result};
use tidemark_engine::lineage::follows;
use tidemark_engine::log::Seek;
use tidemark_engine::state::Beginning;
use tidemark_engine::topics::reads;
use tidemark_kafka::Cluster;
use tidemark_pipeline::{Job, JobKind, Pipeline};

use super::history::{Context, Input};
use super::loss::Loss;
use super::reach::{is_timeless, reach, remembers_all};
use super::removal::{Removal, Reports};
use super::saved::{LastReset, Saved};
use super::scan::{Scanned, scan};
use super::tables::{Chain, Found, Rows, Tables};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ResetTo {
    Earliest,
    Latest,
    /// Rows with this event time or a later one are computed again.
    Time(EventTime),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Request {
    pub to: ResetTo,
    /// Take what Kafka has now for all that there ever was, and so remove rows that cannot be rebuilt.
    pub discards_history: bool,
}

pub struct ResetPlan {
    pub jobs: Vec<ResetJob>,
    /// Why some rows cannot be rebuilt. Empty if all can.
    pub losses: Vec<String>,
}

pub struct ResetJob {
    pub job: Arc<Job>,
    /// Rows with an earlier event time are not rebuilt: they would be incomplete, or are to be left alone.
    pub from: EventTime,
    /// Which stored rows go. Only a store has this.
    pub removal: Option<Removal>,
    pub reports: Reports,
    /// For a sink: how many records from before `from` it has yet to read, and after the reset never will.
    pub unread: u64,
    pub(super) beginning: Beginning,
    pub(super) last_reset: LastReset,
}

/// The job and those after it, in order.
pub(super) fn affected<'a>(pipeline: &'a Pipeline, first: &Job) -> Vec<&'a Arc<Job>> {
    pipeline.jobs.iter().filter(|job| job.name == first.name || follows(pipeline, job, &first.name)).collect()
}

/// [`plan_with`] by what Kafka alone shows.
pub fn plan(cluster: &Cluster, pipeline: &Pipeline, first: &Job, to: ResetTo) -> Result<Vec<ResetJob>> {
    struct NoTables;
    impl Tables for NoTables {
        fn find(&self, _store: &Job, _from: EventTime, _rows: Rows) -> anyhow::Result<Option<Found>> {
            Ok(None)
        }
    }
    let plan = plan_with(cluster, pipeline, first, Request { to, discards_history: false }, &NoTables);
    plan.map(|plan| plan.jobs)
        .map_err(|error| error.downcast().unwrap_or_else(|other| Failure::Fatal(other.to_string())))
}

/// Changes nothing, and fails if the reset would overwrite what it cannot rebuild.
/// The jobs must have stopped, or the ends that it notes would move.
pub fn plan_with(
    cluster: &Cluster,
    pipeline: &Pipeline,
    first: &Job,
    request: Request,
    tables: &dyn Tables,
) -> anyhow::Result<ResetPlan> {
    let (jobs, topics, mut saved) = (affected(pipeline, first), cluster.topics()?, BTreeMap::new());
    for job in &jobs {
        saved.insert(job.name.as_str(), Saved::read(cluster, pipeline, job, &topics)?);
    }
    let readers = jobs.iter().filter(|job| job.inputs.iter().any(|input| input.stream.is_declared()));
    let newest_read = readers.map(|job| saved[job.name.as_str()].newest()).max().unwrap_or(EventTime::MIN);
    let context = Context {
        cluster,
        pipeline,
        topics: &topics,
        newest_read,
        discards_history: request.discards_history,
    };
    let mut inputs = Vec::new();
    for job in &jobs {
        for input in job.inputs.iter().filter(|input| jobs.iter().all(|job| job.name != input.stream.name)) {
            inputs.push(Input::read(&context, job, &input.stream, &saved[job.name.as_str()])?);
        }
    }
    let mut planner = Planner {
        context,
        request,
        now: SystemTime::now().into(),
        jobs,
        saved,
        inputs,
        spared: BTreeMap::new(),
    };
    if !request.discards_history {
        planner.consult(tables)?;
        planner.spare_remembered(tables)?;
        planner.refuse_overwriting(tables)?;
    }
    let wholes = planner.wholes();
    let jobs = planner.jobs.iter().map(|job| planner.reset_job(job, &wholes)).collect::<Result<_>>()?;
    Ok(ResetPlan { jobs, losses: planner.losses() })
}

struct Planner<'a> {
    context: Context<'a>,
    request: Request,
    now: EventTime,
    jobs: Vec<&'a Arc<Job>>,
    saved: BTreeMap<&'a str, Saved>,
    inputs: Vec<Input>,
    /// For a store with rows that the jobs would not give again: the time that follows the newest, and what they are.
    spared: BTreeMap<&'a str, (EventTime, &'static str)>,
}

/// For each job by name, what its rows lack if they are computed from what the reset reads.
type Wholes<'a> = BTreeMap<&'a str, Loss>;

impl<'a> Planner<'a> {
    fn stores(&self) -> Vec<&'a Job> {
        self.jobs.iter().map(|job| &***job).filter(|job| matches!(job.kind, JobKind::Store(_))).collect()
    }

    fn inputs_of(&self, job: &Job) -> impl Iterator<Item = &Input> {
        self.inputs.iter().filter(move |input| input.job.name == job.name)
    }

    /// For a reset to a time, the earliest event time that it needs. `None` if it needs all.
    fn needed_from(&self) -> Option<EventTime> {
        let ResetTo::Time(time) = self.request.to else { return None };
        let forgets = |job: &Job| !remembers_all(job) && !is_timeless(self.context.pipeline, job);
        self.jobs.iter().try_fold(time, |time, job| forgets(job).then(|| time - reach(job)))
    }

    fn wholes(&self) -> Wholes<'a> {
        let unread = match (self.request.to, self.needed_from()) {
            (ResetTo::Latest, _) => {
                Loss { is_partial: !self.request.discards_history, ..Loss::lost_before(self.now) }
            }
            (_, needed) => Loss { lost_before: needed.unwrap_or(EventTime::MIN), ..Loss::NONE },
        };
        let mut wholes = Wholes::new();
        for job in &self.jobs {
            let made = job.inputs.iter().filter_map(|input| wholes.get(input.stream.name.as_str()).copied());
            let own = self.inputs_of(job).map(|input| match self.request.discards_history {
                true => unread,
                false => unread.and(input.loss()),
            });
            let mut whole = made.chain(own).fold(Loss::NONE, Loss::and);
            whole.lost_before = whole.lost_before + reach(job);
            wholes.insert(&job.name, whole);
        }
        wholes
    }

    fn asked_from(&self) -> EventTime {
        match self.request.to {
            ResetTo::Earliest => EventTime::MIN,
            ResetTo::Latest => self.now,
            ResetTo::Time(time) => time,
        }
    }

    /// The event time from which the job's rows are rebuilt, and are to be.
    fn rebuilt_from(&self, job: &Job, wholes: &Wholes<'_>) -> EventTime {
        let (whole, spared) = (wholes[job.name.as_str()], self.spared.get(job.name.as_str()));
        let from = whole.lost_before.max(whole.stopped_before).max(self.asked_from());
        spared.map_or(from, |(time, _)| from.max(*time))
    }

    /// Adds to each input's loss what the tables show of it.
    fn consult(&mut self, tables: &dyn Tables) -> anyhow::Result<()> {
        let (wholes, mut findings) = (self.wholes(), Vec::new());
        for store in self.stores() {
            let (mut from, chain) = (EventTime::MIN, Chain::new(&self.context, &self.jobs, store));
            let inputs: Vec<_> = self.inputs.iter().filter(|input| chain.has(input)).collect();
            if !is_timeless(self.context.pipeline, store) {
                // The next reset must know of an undated loss too, even if this one does not go back that far.
                from = if inputs.iter().any(|input| input.is_undated) {
                    from
                } else {
                    self.rebuilt_from(store, &wholes)
                };
                if let Some(found) = tables.find(store, from, Rows::CarriedOver)? {
                    from = found.newest + Span(1);
                    self.spared.insert(&store.name, (from, "that were carried over"));
                }
            }
            let finding = chain.judge(&self.context, tables, (&inputs, &self.saved), from)?;
            findings.extend(finding.map(|finding| (chain, finding)));
        }
        for (chain, (loss, cause)) in findings {
            for input in self.inputs.iter_mut().filter(|input| chain.has(input)) {
                if input.causes.is_empty() {
                    input.causes.push(cause.clone());
                }
                input.replaced = input.replaced.and(loss);
            }
        }
        Ok(())
    }

    /// A detector or a custom job that has lost some of its past would not give its stored rows again.
    fn spare_remembered(&mut self, tables: &dyn Tables) -> anyhow::Result<()> {
        let (pipeline, wholes) = (self.context.pipeline, self.wholes());
        for store in self.stores().into_iter().filter(|store| !is_timeless(pipeline, store)) {
            let forgot = |job: &&Arc<Job>| {
                remembers_all(job)
                    && wholes[job.name.as_str()].is_partial
                    && follows(pipeline, store, &job.name)
            };
            if self.request.to != ResetTo::Latest
                && self.jobs.iter().any(forgot)
                && let Some(found) = tables.find(store, self.rebuilt_from(store, &wholes), Rows::All)?
            {
                self.spared
                    .insert(&store.name, (found.newest + Span(1), "that depend on all earlier events"));
            }
        }
        Ok(())
    }

    /// A rebuilt total or window takes the place of the stored one, even if no row is removed.
    fn refuse_overwriting(&self, tables: &dyn Tables) -> anyhow::Result<()> {
        let (wholes, is_latest) = (self.wholes(), self.request.to == ResetTo::Latest);
        for job in self.jobs.iter().filter(|job| matches!(job.kind, JobKind::Aggregate(_))) {
            let is_total = is_timeless(self.context.pipeline, job);
            if !wholes[job.name.as_str()].is_partial || !(is_total || is_latest) {
                continue;
            }
            let (from, mut held) = (if is_total { EventTime::MIN } else { self.now }, Vec::new());
            for store in self.stores().into_iter().filter(|store| store.inputs[0].stream.name == job.name) {
                let found = tables.find(store, from, Rows::All)?;
                held.extend(found.map(|found| format!("{} rows of {}", found.count, store.name)));
            }
            let has_counted =
                self.saved[job.name.as_str()].positions.values().any(|it| it.note.row_counts.rows_in > 0);
            if held.is_empty() && !(is_total && has_counted) {
                continue;
            }
            let what = if is_total { "is a running total" } else { "has windows ahead of the clock" };
            let why = if is_latest {
                "`--to latest` skips the events".to_owned()
            } else {
                self.losses().join("; ")
            };
            let held = if held.is_empty() { "its totals".to_owned() } else { held.join(" and ") };
            bail!(
                "{} {what}, and this reset cannot rebuild {held}: {why}. Nothing was changed. To give them up, add \
                 --discard-history. To keep them, leave the job as it is, with on_data_loss = \"continue\" if a gap \
                 stops it, or give the new job and its store other names",
                job.name
            );
        }
        Ok(())
    }

    fn losses(&self) -> Vec<String> {
        let spared = self.spared.iter().map(|(store, (_, which))| format!("{store} holds rows {which}"));
        let mut all: Vec<_> =
            self.inputs.iter().flat_map(|input| input.causes.clone()).chain(spared).collect();
        all.sort();
        all.dedup();
        all
    }

    fn reset_job(&self, job: &Arc<Job>, wholes: &Wholes<'_>) -> Result<ResetJob> {
        let (pipeline, whole) = (self.context.pipeline, wholes[job.name.as_str()]);
        let (is_store, rebuilt_from) =
            (matches!(job.kind, JobKind::Store(_)), self.rebuilt_from(job, wholes));
        let only_input = self.inputs_of(job).next().filter(|_| is_store);
        let feeds_a_job =
            self.jobs.iter().any(|other| !other.is_sink() && follows(pipeline, other, &job.name));
        let is_timeless = is_timeless(pipeline, job);
        let from = match only_input {
            // The topic may have lost the last update of a group, which the table still has.
            Some(_) if is_timeless && whole.is_partial => EventTime::MAX,
            _ if is_timeless => EventTime::MIN,
            // The jobs after it need earlier rows than those that they write themselves.
            _ if feeds_a_job => whole.lost_before.max(whole.stopped_before),
            _ => rebuilt_from,
        };
        // A store that is reset alone reads each row whole, however many others are gone. The row then replaces its
        // stored copy.
        let floor = match only_input {
            Some(_) if !is_timeless => self
                .spared
                .get(job.name.as_str())
                .map_or(self.asked_from(), |(time, _)| self.asked_from().max(*time)),
            _ => from,
        };
        let mut beginning = Beginning { floor: floor.is_finite().then_some(floor.0), ..Beginning::default() };
        let skips_all = self.request.to == ResetTo::Latest && !self.request.discards_history;
        let reported_from = match only_input {
            _ if skips_all => EventTime::MAX,
            Some(_) => self.asked_from(),
            None => rebuilt_from,
        };
        let mut reports = Reports::since(&job.name, reported_from);
        self.pin(job, &mut beginning, &mut reports)?;
        for (partition, history) in &self.saved[job.name.as_str()].histories {
            let topic = beginning.histories.entry(partition.topic.to_string()).or_default();
            topic.insert(partition.index, history.after_reset());
        }
        let removal = is_store.then(|| Removal {
            from: if skips_all && from != EventTime::MIN { EventTime::MAX } else { from },
            stored_since: self.stored_since(job),
            discards_history: self.request.discards_history,
        });
        Ok(ResetJob {
            job: Arc::clone(job),
            from,
            removal,
            reports,
            unread: self.unread(job, from)?,
            beginning,
            last_reset: self.last_reset(job)?,
        })
    }

    /// Fixes where the job begins on each partition, and so which of its dead letters it will come to again.
    fn pin(&self, job: &Job, beginning: &mut Beginning, reports: &mut Reports) -> Result<()> {
        let Context { cluster, pipeline, .. } = self.context;
        for stream in job.inputs.iter().map(|input| &input.stream) {
            let Some(input) = self.inputs_of(job).find(|input| input.stream.name == stream.name) else {
                // What the stream holds now is about to be written again.
                let partitions = cluster.partitions_where(|topic| reads(pipeline, stream, topic))?;
                let ends = cluster.offsets(&partitions, Seek::End)?;
                partitions.iter().zip(ends).for_each(|(partition, end)| beginning.pin(partition, end));
                // A letter is dated by its record's timestamp, which does not say whether the row is rebuilt.
                reports
                    .topics
                    .extend(stream.topic().filter(|_| reports.from != EventTime::MIN).map(str::to_owned));
                continue;
            };
            let starts = match (self.request.to, self.needed_from()) {
                (ResetTo::Latest, _) => input.ranges.iter().map(|(.., end)| *end).collect(),
                (_, Some(time)) => input.seek(cluster, time)?,
                (_, None) => input.ranges.iter().map(|(_, first, _)| *first).collect::<Vec<_>>(),
            };
            input
                .ranges
                .iter()
                .zip(&starts)
                .for_each(|((partition, ..), start)| beginning.pin(partition, *start));
            reports.topics.extend(input.ranges.iter().map(|(partition, ..)| partition.topic.to_string()));
            reports.reread.extend(input.reread(&starts));
        }
        let once_read =
            self.saved[job.name.as_str()].positions.keys().map(|partition| partition.topic.to_string());
        reports.topics.extend(once_read.filter(|topic| !self.context.topics.contains_key(topic)));
        reports.topics.sort();
        reports.topics.dedup();
        if self.request.discards_history {
            reports.topics.clear();
        }
        Ok(())
    }

    fn unread(&self, sink: &Job, from: EventTime) -> Result<u64> {
        if !sink.is_sink() || from == EventTime::MIN || self.inputs_of(sink).next().is_some() {
            return Ok(0);
        }
        let (Context { cluster, pipeline, .. }, stream) = (&self.context, &sink.inputs[0].stream);
        let partitions = cluster.partitions_where(|topic| reads(pipeline, stream, topic))?;
        let (firsts, ends) =
            (cluster.offsets(&partitions, Seek::First)?, cluster.offsets(&partitions, Seek::End)?);
        let positions = &self.saved[sink.name.as_str()].positions;
        let backlog = partitions.iter().zip(firsts).zip(ends).filter_map(|((partition, first), end)| {
            Some((partition.clone(), positions.get(partition)?.offset.max(first), end))
        });
        let mut count = 0;
        scan(cluster, &Scanned::new(pipeline, stream), &backlog.collect::<Vec<_>>(), |_, seen| {
            count += u64::from(seen.time < Some(from))
        })?;
        Ok(count)
    }

    fn stored_since(&self, store: &Job) -> EventTime {
        let chain = Chain::new(&self.context, &self.jobs, store);
        let inputs = self.inputs.iter().filter(|input| chain.has(input) && !self.request.discards_history);
        inputs.map(Input::first_written).min().unwrap_or(EventTime::MIN)
    }

    fn last_reset(&self, job: &Job) -> Result<LastReset> {
        let inputs = self.inputs_of(job).filter(|_| !self.request.discards_history);
        let loss = inputs.map(|input| input.replaced).fold(Loss::NONE, Loss::and);
        let [lost_before, stopped_before] =
            [loss.lost_before, loss.stopped_before].map(|time| time.is_finite().then_some(time.0));
        let mut output = None;
        if let Some(topic) = job.made().and_then(|stream| stream.topic()) {
            let partitions = self.context.cluster.partitions_where(|other| other == topic)?;
            let ends = partitions.iter().zip(self.context.cluster.offsets(&partitions, Seek::End)?);
            output =
                Some((topic.to_owned(), ends.map(|(partition, end)| (partition.index, end.0)).collect()));
        }
        Ok(LastReset { at: self.now.0, lost_before, stopped_before, is_partial: loss.is_partial, output })
    }
}
