//! What the stored rows show of history that Kafka no longer has.

use std::collections::BTreeMap;
use std::sync::Arc;

use tidemark_core::{EventTime, Span};
use tidemark_engine::lineage::follows;
use tidemark_pipeline::{Job, JobKind};

use super::history::{Context, Input};
use super::loss::Loss;
use super::reach::{backdating, is_timeless, spreads};
use super::saved::Saved;

/// Looks into the tables of a pipeline's stores.
pub trait Tables {
    /// Those of a store's `rows` that have this event time or a later one. `None` if there is none.
    fn find(&self, store: &Job, from: EventTime, rows: Rows) -> anyhow::Result<Option<Found>>;
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Rows {
    All,
    /// Those that Tidemark did not compute, such as the ones carried over from Spark.
    CarriedOver,
    StoredBefore(EventTime),
    /// Those whose event time is before `time`, and whose window, if they have one, has ended by `ended_by`.
    Before {
        time: EventTime,
        ended_by: Option<EventTime>,
    },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Found {
    pub count: u64,
    pub newest: EventTime,
}

/// A store of a reset, with the jobs of the reset that its rows come through.
pub(super) struct Chain<'a> {
    store: &'a Job,
    jobs: Vec<&'a Job>,
}

impl<'a> Chain<'a> {
    pub fn new(context: &Context<'_>, jobs: &[&'a Arc<Job>], store: &'a Job) -> Self {
        let leads_there = |job: &&Job| job.name == store.name || follows(context.pipeline, store, &job.name);
        Self { store, jobs: jobs.iter().map(|job| &***job).filter(leads_there).collect() }
    }

    pub fn has(&self, input: &Input) -> bool {
        self.jobs.iter().any(|job| job.name == input.job.name)
    }

    /// The loss that the store's rows from `from` on show, and its cause. `inputs` are the chain's.
    pub fn judge(
        &self,
        context: &Context<'_>,
        tables: &dyn Tables,
        (inputs, saved): (&[&Input], &BTreeMap<&str, Saved>),
        from: EventTime,
    ) -> anyhow::Result<Option<(Loss, String)>> {
        let find = |rows| tables.find(self.store, from, rows);
        let Some(all) = find(Rows::All)? else { return Ok(None) };
        let cause = format!("{} holds rows from records that are no longer in Kafka", self.store.name);
        // If the topics themselves show a loss, `from` is past their first records already.
        let is_trimmed = inputs.iter().any(|input| input.is_trimmed());
        let first_written = inputs.iter().map(|input| input.first_written()).min().unwrap_or(EventTime::MIN);
        let earlier = if is_trimmed { None } else { find(Rows::StoredBefore(first_written))? };
        if is_timeless(context.pipeline, self.store) {
            return Ok(earlier.or(find(Rows::CarriedOver)?).map(|_| (Loss::UNDATED, cause)));
        }
        let mut lost_before = earlier.map(|found| found.newest + Span(1));
        if inputs.iter().any(|input| input.is_undated) {
            lost_before = Some(all.newest + Span(1));
        } else if let Some(older) = self.before_oldest(context, &find, (inputs, saved))? {
            lost_before = lost_before.max(Some(older));
        }
        let loss = lost_before.map(|time| match all.newest < time && !self.has_sessions() {
            true => Loss::stopped_before(all.newest + Span(1)),
            false => Loss::lost_before(time),
        });
        Ok(loss.map(|loss| (loss, cause)))
    }

    fn has_sessions(&self) -> bool {
        self.jobs.iter().any(|job| spreads(job) && matches!(job.kind, JobKind::Aggregate(_)))
    }

    /// If some rows are older than any event in Kafka can explain, the time before which events may be gone.
    fn before_oldest(
        &self,
        context: &Context<'_>,
        find: &dyn Fn(Rows) -> anyhow::Result<Option<Found>>,
        (inputs, saved): (&[&Input], &BTreeMap<&str, Saved>),
    ) -> anyhow::Result<Option<EventTime>> {
        let saved = |job: &Job| &saved[job.name.as_str()];
        // A custom job gives its rows any time it likes.
        if self.jobs.iter().any(|job| saved(job).is_retimed(job) || matches!(job.kind, JobKind::Custom(_))) {
            return Ok(None);
        }
        let slack = (self.jobs.iter())
            .fold(Span::ZERO, |sum, job| sum + backdating(job, saved(job).metadata.saved_setting("window")));
        // Rows of a still earlier file may have longer windows.
        let before = |oldest: EventTime| {
            let has_windows = slack > Span::ZERO && !self.has_sessions();
            find(Rows::Before { time: oldest - slack, ended_by: has_windows.then_some(oldest) })
        };
        let at_head = inputs.iter().map(|input| input.oldest_at_head()).min().unwrap_or(EventTime::MAX);
        if before(at_head)?.is_none() {
            return Ok(None);
        }
        let mut oldest = at_head;
        for input in inputs {
            oldest = oldest.min(input.oldest(context.cluster)?);
        }
        Ok(before(oldest)?.map(|older| {
            // If a whole window with no row lies in between, the old history ended before the new one began.
            let is_apart =
                older.newest + slack + slack + slack < oldest && !self.jobs.iter().any(|job| spreads(job));
            if is_apart { older.newest + slack + Span(1) } else { oldest }
        }))
    }
}
