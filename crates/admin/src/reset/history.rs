//! What Kafka no longer has of a job's input, judged by the topics and by the job's saved positions.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::SystemTime;

use tidemark_core::{EventTime, Span};
use tidemark_engine::failure::Result;
use tidemark_engine::log::Seek;
use tidemark_engine::records::{Offset, Partition};
use tidemark_engine::topics::reads;
use tidemark_kafka::Cluster;
use tidemark_pipeline::{Job, Pipeline, Source, Stream};

use super::loss::Loss;
use super::missing::{Gaps, gave, newest_before};
use super::removal::Reread;
use super::saved::{Saved, exists, newest};
use super::scan::{Range, Scanned, Seen, head, scan, scan_lacking, tail};

/// A producer's clock may be this far ahead of a sink's without making stored rows look older than their records.
const CLOCK_SKEW: Span = Span::seconds(1);

/// What all inputs of one reset are judged against.
pub(super) struct Context<'a> {
    pub cluster: &'a Cluster,
    pub pipeline: &'a Pipeline,
    /// The topics that exist, with their number of partitions.
    pub topics: &'a BTreeMap<String, usize>,
    /// The newest event time that any job of the reset has read from a declared stream.
    pub newest_read: EventTime,
    pub discards_history: bool,
}

/// A stream that a reset job reads, and that no job of the reset writes again.
pub(super) struct Input {
    pub job: Arc<Job>,
    pub stream: Arc<Stream>,
    scanned: Scanned,
    /// The offsets that can be read again.
    pub ranges: Vec<Range>,
    heads: BTreeMap<Partition, Vec<Seen>>,
    /// The loss that the topics show by themselves, and so will show to the next reset too.
    trimmed: Loss,
    /// The loss that only the job's positions or tables show.
    pub replaced: Loss,
    /// Records that the job had read are gone, and nothing in Kafka says how new they were.
    pub is_undated: bool,
    /// The partitions in which a record's offset no longer shows that it is still there.
    unsure: BTreeSet<Partition>,
    /// Why some rows cannot be rebuilt, for the user: one sentence for each kind of evidence.
    pub causes: Vec<String>,
}

impl Input {
    pub fn read(context: &Context<'_>, job: &Arc<Job>, stream: &Arc<Stream>, saved: &Saved) -> Result<Self> {
        let cluster = context.cluster;
        let partitions = cluster.partitions_where(|topic| reads(context.pipeline, stream, topic))?;
        let (firsts, ends) =
            (cluster.offsets(&partitions, Seek::First)?, cluster.offsets(&partitions, Seek::End)?);
        let ranges = partitions.into_iter().zip(firsts).zip(ends);
        let mut input = Self {
            job: Arc::clone(job),
            stream: Arc::clone(stream),
            scanned: Scanned::new(context.pipeline, stream),
            ranges: ranges.map(|((partition, first), end)| (partition, first, end)).collect(),
            heads: BTreeMap::new(),
            trimmed: Loss::NONE,
            replaced: Loss::NONE,
            is_undated: false,
            unsure: BTreeSet::new(),
            causes: Vec::new(),
        };
        input.read_heads(cluster)?;
        let whole_from = input.skip_superseded(context)?;
        input.judge_retention(&whole_from);
        input.judge_compaction(cluster, saved)?;
        input.judge_positions(context, saved)?;
        if stream.maker.is_some() && !context.discards_history {
            input.skip_older_columns(cluster)?;
        }
        let last = &saved.last_reset;
        if last.is_partial {
            let [lost_before, stopped_before] =
                [last.lost_before, last.stopped_before].map(|time| time.map_or(EventTime::MIN, EventTime));
            input.replaced = input.replaced.and(Loss { lost_before, stopped_before, is_partial: true });
            input.causes.push(format!("an earlier reset of {} found records missing", job.name));
        }
        Ok(input)
    }

    pub fn loss(&self) -> Loss {
        self.trimmed.and(self.replaced)
    }

    pub fn is_trimmed(&self) -> bool {
        self.trimmed.is_partial
    }

    /// No row can have been stored before this from the records that are there.
    pub fn first_written(&self) -> EventTime {
        let written = self.heads.values().flatten().map(|seen| seen.written.unwrap_or(EventTime::MIN));
        written.min().unwrap_or(EventTime::MAX) - CLOCK_SKEW
    }

    /// The earliest event time among the first records. A later record may have an earlier one.
    pub fn oldest_at_head(&self) -> EventTime {
        self.heads.values().flatten().filter_map(|seen| seen.time).min().unwrap_or(EventTime::MAX)
    }

    /// The earliest event time of all. It reads every record.
    pub fn oldest(&self, cluster: &Cluster) -> Result<EventTime> {
        let mut oldest = EventTime::MAX;
        scan(cluster, &self.scanned, &self.ranges, |_, seen| {
            oldest = oldest.min(seen.time.unwrap_or(oldest))
        })?;
        Ok(oldest)
    }

    /// For each of `ranges`, an offset that has no event of this time or a later one before it.
    pub fn seek(&self, cluster: &Cluster, time: EventTime) -> Result<Vec<Offset>> {
        let partitions: Vec<_> = self.ranges.iter().map(|(partition, ..)| partition.clone()).collect();
        // A record's timestamp should be earlier than its event time by at most `max_future`.
        let found = cluster.offsets(&partitions, Seek::Time(time - self.stream.options.max_future))?;
        let skipped = self.ranges.iter().zip(found);
        let skipped: Vec<Range> = skipped
            .map(|((partition, first, _), found)| (partition.clone(), *first, found.max(*first)))
            .collect();
        // Where it is not, as when a producer writes seconds for milliseconds, timestamps tell nothing.
        let mut misdated = BTreeSet::new();
        scan(cluster, &self.scanned, &skipped.iter().map(tail).collect::<Vec<_>>(), |partition, seen| {
            let is_far_ahead =
                seen.time > seen.written.map(|written| written + self.stream.options.max_future);
            misdated.extend(is_far_ahead.then(|| partition.clone()));
        })?;
        Ok(skipped
            .iter()
            .map(|(partition, first, found)| if misdated.contains(partition) { *first } else { *found })
            .collect())
    }

    /// The records that a job comes to again if it begins at these offsets.
    pub fn reread(&self, starts: &[Offset]) -> Vec<Reread> {
        let sure =
            self.ranges.iter().zip(starts).filter(|((partition, ..), _)| !self.unsure.contains(partition));
        let reread = sure.filter_map(|((partition, ..), start)| {
            let written =
                self.heads.get(partition)?.iter().map(|seen| seen.written.unwrap_or(EventTime::MIN)).min()?;
            Some(Reread { partition: partition.clone(), offset: *start, written })
        });
        reread.collect()
    }

    fn read_heads(&mut self, cluster: &Cluster) -> Result<()> {
        self.heads.clear();
        scan(cluster, &self.scanned, &self.ranges.iter().map(head).collect::<Vec<_>>(), |partition, seen| {
            self.heads.entry(partition.clone()).or_default().push(seen);
        })
    }

    /// Leaves out what the stream's job wrote before its own last reset, and gives where its present rows begin.
    fn skip_superseded(&mut self, context: &Context<'_>) -> Result<BTreeMap<i32, i64>> {
        let Some(maker) = self.stream.maker.as_ref().and_then(|name| context.pipeline.job(name)) else {
            return Ok(BTreeMap::new());
        };
        let saved = Saved::read(context.cluster, context.pipeline, maker, context.topics)?;
        let Some((topic, mut starts)) = saved.last_reset.output.clone() else { return Ok(BTreeMap::new()) };
        for (partition, first, end) in &mut self.ranges {
            let start = Offset(starts.get(&partition.index).copied().unwrap_or_default());
            let first_written = self.heads.get(partition).and_then(|head| head[0].written);
            let is_made_anew = start > *end
                || (start > *first && first_written > Some(EventTime(saved.last_reset.at) + CLOCK_SKEW));
            if *partition.topic != topic || is_made_anew {
                starts.remove(&partition.index);
            } else {
                *first = start.max(*first);
            }
        }
        if saved.metadata.floor().is_finite() {
            self.trimmed = self.trimmed.and(Loss::lost_before(saved.metadata.floor()));
            self.causes.push(format!("the last reset of {} rebuilt only its later rows", maker.name));
        }
        self.read_heads(context.cluster)?;
        Ok(starts)
    }

    /// Leaves out the records from before a column was added or renamed. They would be dead letters or have null
    /// there, in the place of rows that are right.
    fn skip_older_columns(&mut self, cluster: &Cluster) -> Result<()> {
        let read = self.job.inputs.iter().filter(|input| input.stream.name == self.stream.name);
        let columns = read.flat_map(|input| &input.sources).filter_map(|source| match source {
            Source::Field(field) => Some(self.stream.read.fields[*field].field.name.as_str()),
            _ => None,
        });
        let (columns, mut is_any_older) = (columns.collect::<Vec<_>>(), false);
        let heads: Vec<_> = self.ranges.iter().map(head).collect();
        scan_lacking(cluster, (&self.scanned, &columns), &heads, |_, _| is_any_older = true)?;
        if !is_any_older {
            return Ok(());
        }
        let (mut starts, mut newest) = (BTreeMap::new(), EventTime::MIN);
        scan_lacking(cluster, (&self.scanned, &columns), &self.ranges, |partition, seen| {
            starts.insert(partition.clone(), seen.offset.next());
            newest = newest.max(seen.time.or(seen.written).unwrap_or_else(|| SystemTime::now().into()));
        })?;
        for (partition, first, _) in &mut self.ranges {
            *first = starts.get(partition).copied().unwrap_or(*first);
        }
        self.trimmed = self.trimmed.and(Loss::lost_before(newest + Span(1)));
        self.causes
            .push(format!("older records of {} lack a column that was added or renamed", self.stream.name));
        Ok(())
    }

    fn judge_retention(&mut self, whole_from: &BTreeMap<i32, i64>) {
        let is_cut =
            |(partition, first, _): &&Range| first.0 > whole_from.get(&partition.index).copied().unwrap_or(0);
        let cut: Vec<_> = self.ranges.iter().filter(is_cut).collect();
        for (partition, ..) in &cut {
            let head = self.heads.get(partition).map_or(&[][..], Vec::as_slice);
            // With nothing left to go by, the removed records may be as new as the clock.
            let newest = newest_before(&self.stream, head).unwrap_or_else(|| SystemTime::now().into());
            self.trimmed = self.trimmed.and(Loss::lost_before(newest + Span(1)));
        }
        self.causes.extend(
            cut.first().map(|(partition, ..)| format!("retention has removed records of {partition}")),
        );
    }

    /// Compaction leaves the first offset as it is, and shows only in the offsets that are missing.
    fn judge_compaction(&mut self, cluster: &Cluster, saved: &Saved) -> Result<()> {
        let topics =
            Vec::from_iter(BTreeSet::from_iter(self.ranges.iter().map(|(partition, ..)| &*partition.topic)));
        let compacted = topics.iter().zip(cluster.may_be_compacted(&topics)?).filter(|(_, is_so)| *is_so);
        let compacted: BTreeSet<&str> = compacted.map(|(topic, _)| *topic).collect();
        let ranges: Vec<Range> = self
            .ranges
            .iter()
            .filter(|(partition, ..)| compacted.contains(&*partition.topic))
            .cloned()
            .collect();
        let mut gaps: BTreeMap<&Partition, Gaps> =
            ranges.iter().map(|(partition, first, _)| (partition, Gaps::new(*first))).collect();
        scan(cluster, &self.scanned, &ranges, |partition, seen| {
            let is_read =
                saved.positions.get(partition).is_some_and(|position| seen.offset < position.offset);
            if let Some(gaps) = gaps.get_mut(partition) {
                gaps.see(&self.stream, seen, is_read);
            }
        })?;
        for (partition, first, _) in &ranges {
            // Transaction markers take offsets too. But then there are as many records as the job has counted.
            let began = saved.metadata.beginning.as_ref().and_then(|beginning| beginning.offset(partition));
            let counted =
                saved.positions.get(partition).filter(|_| began.is_none_or(|began| began <= *first));
            let (gaps, counted) =
                (&gaps[partition], counted.map(|position| position.note.row_counts.rows_in));
            let is_whole = counted.is_some_and(|counted| counted > 0 && gaps.read >= counted);
            if let Some(newest) = gaps.newest_missing.filter(|_| !is_whole) {
                self.trimmed = self.trimmed.and(Loss::lost_before(newest + Span(1)));
                self.unsure.insert(partition.clone());
                self.causes.push(format!("compaction has removed records of topic {}", partition.topic));
            }
        }
        Ok(())
    }

    fn judge_positions(&mut self, context: &Context<'_>, saved: &Saved) -> Result<()> {
        let mut replaced = self.made_anew(context.cluster, saved)?;
        replaced
            .extend(saved.positions.keys().filter(|partition| !exists(context.topics, partition)).cloned());
        let own = self.ranges.iter().map(|(partition, ..)| partition);
        replaced
            .extend(own.filter(|it| saved.loss(it).is_some() && saved.positions.contains_key(*it)).cloned());
        for partition in BTreeSet::from_iter(replaced) {
            let position = &saved.positions[&partition];
            // With `on_data_loss`, the job has gone on past the loss, and its position is of the new records.
            let passed =
                saved.loss(&partition).filter(|loss| position.note.history.loss.as_ref() == Some(*loss));
            // The copy of a sink's offsets in its metadata trails, so 0 does not show that it has read nothing.
            if position.offset == Offset(0) && !self.job.is_sink() && passed.is_none() {
                continue;
            }
            // On a stream that a job makes, the saved time is a watermark, and rows after it have been read too.
            let newest = passed.map_or(newest(position), |loss| loss.newest.map(EventTime));
            let newest = newest.filter(|_| self.stream.is_declared());
            self.replaced = self.replaced.and(match newest {
                Some(newest) if newest >= context.newest_read && passed.is_none() => {
                    Loss::stopped_before(newest + Span(1))
                }
                Some(newest) => Loss::lost_before(newest + Span(1)),
                None => Loss::UNDATED,
            });
            self.is_undated |= newest.is_none();
            let fate = if context.topics.contains_key(&*partition.topic) {
                "made anew or cut short"
            } else {
                "deleted"
            };
            self.causes.push(format!("topic {} was {fate} after it had been read", partition.topic));
            self.unsure.insert(partition);
        }
        Ok(())
    }

    /// The partitions that end before the job's position, or lack the newest event that it had read there.
    /// The second test is only for a position with no topic id.
    fn made_anew(&self, cluster: &Cluster, saved: &Saved) -> Result<Vec<Partition>> {
        let (mut anew, mut unproven) = (Vec::new(), BTreeMap::new());
        let is_comparable = self.stream.is_declared() && !saved.is_retimed(&self.job);
        for (partition, first, end) in &self.ranges {
            let Some(position) = saved.positions.get(partition) else { continue };
            if position.offset > *end {
                anew.push(partition.clone());
            } else if *first == Offset(0)
                && is_comparable
                && newest(position).is_some()
                && position.note.history.topic_id.is_none()
            {
                unproven.insert(partition.clone(), position);
            }
        }
        // The newest event is nearly always among the last.
        for narrow in [tail, Range::clone] {
            let read =
                unproven.iter().map(|(partition, position)| (partition.clone(), Offset(0), position.offset));
            scan(
                cluster,
                &self.scanned,
                &read.map(|range| narrow(&range)).collect::<Vec<_>>(),
                |partition, seen| {
                    let times = unproven.get(partition).map_or(&[][..], |position| &position.note.newest);
                    if times.iter().any(|newest| gave(seen, EventTime(*newest))) {
                        unproven.remove(partition);
                    }
                },
            )?;
        }
        Ok(anew.into_iter().chain(unproven.into_keys()).collect())
    }
}
