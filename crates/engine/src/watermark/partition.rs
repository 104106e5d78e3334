//! The watermark of each partition that a read step reads, and when that partition is idle.

use std::collections::BTreeMap;
use std::sync::Arc;

use tidemark_core::{EventTime, Span};

use super::combine::{InputTopic, WatermarkStatus, WatermarkUpdate};
use super::progress::ProgressReader;
use super::tracker::WatermarkTracker;
use crate::failure::Result;
use crate::input::{Cursor, Cursors, Inputs};
use crate::log::{Log, Seek, Start};
use crate::records::{Fetched, Offset, Partition};
use crate::step::StepPlan;
use crate::timer::Every;
use crate::topics::progress_topic;

/// How often a watermark that follows the clock moves.
const CLOCK_STEP: Span = Span::seconds(1);

/// One partition, as one of the job's inputs. A partition that feeds two inputs has two of these.
pub struct PartitionWatermark {
    input: usize,
    pub tracker: WatermarkTracker,
    /// The status that the next commit would report.
    status: WatermarkStatus,
    /// The status that the last commit reported.
    reported: Option<WatermarkStatus>,
    assigned: EventTime,
    /// When the partition last looked idle, and the broker turned out to have unread records of it.
    found_unread_at: Option<EventTime>,
}

pub struct PartitionWatermarks {
    plan: StepPlan,
    pub by_partition: BTreeMap<Partition, Vec<PartitionWatermark>>,
    /// For each input topic that another job writes: the reader of that job's progress topic.
    progress_readers: BTreeMap<Arc<str>, ProgressReader>,
    /// The input topics as updates list them. Each name includes the topic's id, so that the partitions of a
    /// deleted topic hold nothing back.
    topics: Vec<(InputTopic, usize)>,
    /// The plain name of each of `topics`.
    topic_names: Vec<Arc<str>>,
    is_new_owner: bool,
    /// While there are other copies, idleness is reported again and again, since a copy that starts cancels it for
    /// all partitions.
    repeat_idle: Every,
    /// Repeats unchanged watermarks now and then, since retention removes old records from the topic that carries
    /// them.
    repeat_all: Every,
}

impl PartitionWatermarks {
    pub fn new(plan: &StepPlan) -> Self {
        let made =
            plan.job.inputs.iter().filter_map(|input| input.stream.topic().zip(input.stream.maker.as_ref()));
        Self {
            by_partition: BTreeMap::new(),
            progress_readers: made
                .map(|(topic, maker)| {
                    (topic.into(), ProgressReader::new(&progress_topic(&plan.pipeline, maker)))
                })
                .collect(),
            topics: Vec::new(),
            topic_names: Vec::new(),
            is_new_owner: false,
            repeat_idle: Every::new(Span::seconds(2)),
            repeat_all: Every::new(Span::hours(1)),
            plan: plan.clone(),
        }
    }

    pub fn assign(&mut self, added: &[Partition], inputs: &Inputs, now: EventTime) {
        let before = std::mem::take(&mut self.topics);
        self.topic_names.clear();
        for (topic, fed) in &inputs.inputs_by_topic {
            let last = inputs.cursors.all.iter().rfind(|partition| partition.topic == *topic);
            let count = last.map_or(0, |partition| partition.index as usize + 1);
            let name = inputs.incarnations.get(topic).cloned().unwrap_or_else(|| topic.to_string());
            self.topics
                .extend(fed.iter().map(|input| (InputTopic { input: *input, topic: name.clone() }, count)));
            self.topic_names.extend(fed.iter().map(|_| Arc::clone(topic)));
        }
        // A topic has gone, and this copy's last update still listed it. Only an update from a new owner takes a
        // topic off the job's list.
        if before.iter().any(|(old, _)| self.topics.iter().all(|(topic, _)| topic != old)) {
            self.is_new_owner = true;
            self.by_partition.values_mut().flatten().for_each(|entry| entry.reported = None);
        }
        for partition in added {
            let (Some(cursor), Some(fed)) =
                (inputs.cursors.owned.get(partition), inputs.inputs_by_topic.get(&partition.topic))
            else {
                continue;
            };
            let entries = fed.iter().enumerate().map(|(place, input)| {
                let mut tracker = WatermarkTracker::new(&self.plan.job.inputs[*input].stream);
                tracker.newest =
                    cursor.note.newest.get(place).map_or(EventTime::MIN, |newest| EventTime(*newest));
                tracker.sent = tracker.watermark();
                PartitionWatermark {
                    input: *input,
                    tracker,
                    status: WatermarkStatus::active(tracker.sent),
                    reported: None,
                    assigned: now,
                    found_unread_at: None,
                }
            });
            self.by_partition.insert(partition.clone(), entries.collect());
            if let Some(progress) = self.progress_readers.get_mut(&partition.topic) {
                progress.follow(partition.index, Offset(cursor.note.progress.unwrap_or(0)));
            }
            self.is_new_owner = true;
        }
    }

    pub fn revoke(&mut self, removed: &[Partition]) {
        for partition in removed {
            self.by_partition.remove(partition);
            if let Some(progress) = self.progress_readers.get_mut(&partition.topic) {
                progress.unfollow(partition.index);
            }
        }
    }

    /// Where to read the progress topics from.
    pub fn restart(&mut self, log: &dyn Log) -> Result<Vec<Start>> {
        self.progress_readers
            .iter_mut()
            .filter_map(|(topic, progress)| progress.restart(topic, log).transpose())
            .collect()
    }

    /// The positions on the progress topics that are being read.
    pub fn reading(&self) -> impl Iterator<Item = (Partition, Offset)> {
        self.progress_readers
            .values()
            .filter(|progress| progress.is_followed())
            .filter_map(|progress| progress.cursor.reading(&progress.partition))
    }

    pub fn take_progress(
        &mut self,
        partition: &Partition,
        fetched: Fetched<'_>,
        now: EventTime,
    ) -> Result<()> {
        let progress = self.progress_readers.values_mut().find(|progress| progress.partition == *partition);
        progress.map_or(Ok(()), |progress| progress.take(fetched, now))
    }

    /// Works out each partition's status, and says whether any needs reporting.
    pub fn refresh(&mut self, cursors: &Cursors, log: &dyn Log) -> Result<bool> {
        let (now, input_end) = (log.now(), self.plan.input_end.as_ref());
        for (partition, entries) in &mut self.by_partition {
            let cursor = &cursors.owned[partition];
            for entry in entries {
                let options = &self.plan.job.inputs[entry.input].stream.options;
                let is_read = |cursor: &Cursor, since: EventTime| match input_end {
                    Some(_) => cursor.is_finished(),
                    None => cursor.at_end && !cursor.paused && now - since >= options.idle,
                };
                let trusted =
                    entry.found_unread_at.is_none_or(|found_unread_at| now - found_unread_at >= CLOCK_STEP);
                entry.status = if let Some(progress) = self.progress_readers.get_mut(&partition.topic) {
                    let given = progress.status(partition.index, cursor.position);
                    entry.tracker.newest = entry.tracker.newest.max(given.watermark);
                    // The writing job may have gone on since it was idle, so its idleness counts only once all that
                    // it wrote has been read.
                    let is_current =
                        is_read(cursor, entry.assigned) && is_read(&progress.cursor, entry.assigned);
                    WatermarkStatus {
                        watermark: entry.tracker.watermark(),
                        idle: given.idle && is_current && trusted,
                    }
                } else if !is_read(cursor, cursor.active) || !trusted {
                    WatermarkStatus::active(entry.tracker.watermark())
                } else if input_end.is_some_and(|input_end| input_end.closes) {
                    WatermarkStatus::active(EventTime::MAX)
                } else if options.advance_when_idle {
                    let by_clock = now.floor(CLOCK_STEP) - options.watermark;
                    WatermarkStatus { watermark: entry.tracker.watermark().max(by_clock), idle: true }
                } else {
                    WatermarkStatus { watermark: entry.tracker.watermark(), idle: true }
                };
            }
        }
        for progress in self.progress_readers.values_mut().filter(|progress| progress.is_followed()) {
            progress.cursor.find_stop(&progress.partition, input_end, log)?;
            progress.trim(log)?;
        }
        let shared = self.by_partition.len() < cursors.all.len();
        let repeats = |entry: &PartitionWatermark| {
            self.repeat_all.is_due(now) || (entry.status.idle && shared && self.repeat_idle.is_due(now))
        };
        Ok(self
            .by_partition
            .values()
            .flatten()
            .any(|entry| entry.reported != Some(entry.status) || repeats(entry)))
    }

    /// Asks the broker whether the partitions that look idle really are. After a stall, what the last fetch saw is
    /// out of date, and an open transaction hides records from it.
    pub fn confirm_idle(&mut self, cursors: &Cursors, log: &dyn Log) -> Result<()> {
        let idle =
            self.by_partition.iter().filter(|(_, entries)| entries.iter().any(|entry| entry.status.idle));
        let mut read: BTreeMap<Partition, Offset> = BTreeMap::new();
        for (partition, _) in idle.filter(|_| self.plan.input_end.is_none()) {
            read.insert(partition.clone(), cursors.owned[partition].position);
            read.extend(
                self.progress_readers
                    .get(&partition.topic)
                    .map(|progress| (progress.partition.clone(), progress.cursor.position)),
            );
        }
        let asked: Vec<Partition> = read.keys().cloned().collect();
        let ends = log.offsets(&asked, Seek::End)?;
        let unread: Vec<&Partition> = asked
            .iter()
            .zip(ends)
            .filter(|(asked, end)| read[*asked] < *end)
            .map(|(asked, _)| asked)
            .collect();
        for (partition, entries) in &mut self.by_partition {
            let progress = self.progress_readers.get(&partition.topic);
            if unread.contains(&partition)
                || progress.is_some_and(|progress| unread.contains(&&progress.partition))
            {
                for entry in entries {
                    (entry.status, entry.found_unread_at) =
                        (WatermarkStatus::active(entry.tracker.watermark()), Some(log.now()));
                }
            }
        }
        Ok(())
    }

    /// The update that goes ahead of a commit's rows. It only says which partitions are no longer idle.
    pub fn resumed(&self) -> Option<WatermarkUpdate> {
        let mut update = self.update_of(|entry| match entry.reported {
            Some(reported) if reported.idle && !entry.status.idle => {
                Some(WatermarkStatus::active(reported.watermark.min(entry.status.watermark)))
            }
            _ => None,
        });
        update.is_new_owner = self.is_new_owner;
        (update.is_new_owner || !update.statuses.is_empty()).then_some(update)
    }

    /// Gives every partition's status, which then counts as reported. It also puts what a new owner will need into
    /// each partition's offset metadata.
    pub fn report(&mut self, cursors: &mut Cursors, now: EventTime) -> WatermarkUpdate {
        let mut update = self.update_of(|entry| Some(entry.status));
        update.is_new_owner = std::mem::take(&mut self.is_new_owner);
        self.repeat_idle.done(now);
        self.repeat_all.done(now);
        for (partition, entries) in &mut self.by_partition {
            for entry in entries.iter_mut() {
                (entry.reported, entry.tracker.sent) = (Some(entry.status), entry.status.watermark);
            }
            let Some(cursor) = cursors.owned.get_mut(partition) else { continue };
            cursor.note.newest = entries.iter().map(|entry| entry.tracker.newest.0).collect();
            cursor.note.watermark = entries.iter().map(|entry| entry.status.watermark.0).min();
            cursor.note.idle = entries.iter().all(|entry| entry.status.idle);
            let progress = self.progress_readers.get(&partition.topic);
            cursor.note.progress =
                progress.and_then(|progress| progress.resume_at(partition.index)).map(|offset| offset.0);
        }
        update
    }

    /// Whether a partition has become idle since the last commit.
    pub fn has_newly_idle(&self) -> bool {
        let mut entries = self.by_partition.values().flatten();
        entries.any(|entry| entry.status.idle && entry.reported.is_none_or(|reported| !reported.idle))
    }

    /// An update for the middle of a commit. It has the watermarks that have risen, and calls no partition idle.
    pub fn risen(&mut self) -> WatermarkUpdate {
        let risen = |entry: &PartitionWatermark| {
            Some(entry.tracker.watermark()).filter(|now| *now > entry.tracker.sent)
        };
        let update = self.update_of(|entry| risen(entry).map(WatermarkStatus::active));
        for entry in self.by_partition.values_mut().flatten() {
            entry.tracker.sent = risen(entry).unwrap_or(entry.tracker.sent);
        }
        update
    }

    /// An update about one partition, whose status the caller fills in.
    pub fn update_for(&self, partition: &Partition, input: usize) -> WatermarkUpdate {
        let entries = self
            .place(partition, input)
            .map(|place| (place, partition.index as usize, WatermarkStatus::UNKNOWN));
        WatermarkUpdate {
            is_new_owner: false,
            topics: self.topics.clone(),
            statuses: entries.into_iter().collect(),
        }
    }

    fn update_of(&self, status: impl Fn(&PartitionWatermark) -> Option<WatermarkStatus>) -> WatermarkUpdate {
        let entries = self
            .by_partition
            .iter()
            .flat_map(|(partition, entries)| entries.iter().map(move |entry| (partition, entry)));
        let reported = entries.filter_map(|(partition, entry)| {
            Some((self.place(partition, entry.input)?, partition.index as usize, status(entry)?))
        });
        WatermarkUpdate { is_new_owner: false, topics: self.topics.clone(), statuses: reported.collect() }
    }

    fn place(&self, partition: &Partition, input: usize) -> Option<usize> {
        self.topics
            .iter()
            .zip(&self.topic_names)
            .position(|((topic, _), name)| topic.input == input && *name == partition.topic)
    }

    /// A partition's watermark: the least over the inputs that it feeds.
    pub fn watermark(&self, partition: &Partition) -> Option<EventTime> {
        self.by_partition.get(partition)?.iter().map(|entry| entry.tracker.watermark()).min()
    }

    /// The watermark over this copy's partitions.
    pub fn least(&self) -> Option<EventTime> {
        WatermarkStatus::combine(self.by_partition.values().flatten().map(|entry| entry.status))
            .map(|status| status.watermark)
    }

    /// Whether the progress topics are read to their ends, and every status has been reported since.
    pub fn are_finished(&self) -> bool {
        self.progress_readers
            .values()
            .all(|progress| !progress.is_followed() || progress.cursor.is_finished())
            && self.by_partition.values().flatten().all(|entry| entry.reported == Some(entry.status))
    }
}
