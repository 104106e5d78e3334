//! Leads from the rows of a batch back to their records, and makes dead letters that `retry` can use.

use std::collections::HashMap;
use std::ops::Range;

use tidemark_core::{Batch, EventTime, Origin, Origins, ReadSpec, Reject, RowId};
use tidemark_formats::{HeaderList, SCHEMA_ID_HEADER};

use super::run::RecordRun;
use crate::records::{
    EARLIEST_TIMESTAMP, HeadersOf, NULL_VALUE, Offset, Payload, RecordContext, Stamp, index_at,
};

/// A dead letter keeps a record's key and the headers that no field reads only up to this size.
const MAX_SPARE_BYTES: usize = 16 << 10;

/// The context of each dead letter that has one, by its identity.
pub type Contexts = HashMap<RowId, RecordContext>;

/// The rows of one event, where they are not simply the one row of a whole record.
pub(super) struct Event {
    pub rows: Range<usize>,
    pub id: RowId,
    /// Its place in its record's value, if that has several events.
    pub place: Option<Range<usize>>,
    /// Whether its rows are parts of it, as those of `each` are.
    pub has_parts: bool,
}

pub struct RowOrigins<'a> {
    pub(super) run: &'a RecordRun<'a>,
    /// For each row, the index of its record.
    pub(super) indices: &'a [usize],
    pub(super) events: &'a [Event],
}

impl RowOrigins<'_> {
    pub fn offset(&self, row: usize) -> Offset {
        self.run.records.offset(self.indices[row])
    }

    /// When the record of a row with this event time reached Kafka, if its timestamp can be believed.
    pub fn timestamp(&self, row: usize, time: EventTime) -> Option<EventTime> {
        self.run.records.timestamp(self.indices[row]).filter(|timestamp| !is_unusable(*timestamp, time))
    }

    fn event(&self, row: usize) -> Option<&Event> {
        let event = self.events.get(self.events.partition_point(|event| event.rows.end <= row))?;
        event.rows.contains(&row).then_some(event)
    }

    pub(super) fn has_parts(&self) -> bool {
        self.events.iter().any(|event| event.has_parts)
    }

    /// The rows that one event made together with this one.
    pub(super) fn siblings(&self, row: usize) -> Range<usize> {
        self.event(row).map_or(row..row + 1, |event| event.rows.clone())
    }

    /// Makes the dead letter of one part that of its whole event.
    pub(super) fn widen(&self, row: usize, reject: &mut Reject) {
        if let Some(event) = self.event(row).filter(|event| event.has_parts) {
            (reject.id, reject.payload) =
                (event.id, self.run.bytes(self.indices[row], &event.place).to_vec());
        }
    }

    /// Leaves one dead letter for each event among `rejects[from..]`, which came from `rows`. Its context says
    /// which parts failed, so that a retry does not count the others twice.
    pub(super) fn merge_parts(
        &self,
        (batch, rows): (&Batch, Range<usize>),
        (rejects, from): (&mut Vec<Reject>, usize),
        contexts: &mut Contexts,
    ) {
        if rejects.len() == from || !self.has_parts() {
            return;
        }
        let by_id: HashMap<RowId, usize> = rows.map(|row| (batch.ids[row], row)).collect();
        let mut failed = HashMap::<RowId, Vec<u32>>::new();
        for mut reject in rejects.split_off(from) {
            let found = by_id.get(&reject.id).and_then(|row| Some((*row, self.event(*row)?)));
            if let Some((row, event)) = found.filter(|(_, event)| event.has_parts) {
                let (part, parts) = (reject.id.part_number(), failed.entry(event.id).or_default());
                parts.push(part);
                if parts.len() > 1 {
                    continue;
                }
                reject.reason +=
                    &format!(" (in row {} of the event; its rows that did not fail are counted)", part + 1);
                self.widen(row, &mut reject);
            }
            rejects.push(reject);
        }
        if self.run.is_kafka() {
            failed.into_iter().for_each(|(id, parts)| contexts.entry(id).or_default().parts.extend(parts));
        }
    }

    /// Adds the key and headers of the records behind these dead letters to their contexts.
    pub fn keep_contexts(&self, rejects: &[Reject], read: &ReadSpec, contexts: &mut Contexts) {
        let records = self.run.records;
        for reject in rejects {
            let Origin::Kafka { offset, .. } = reject.origin else { continue };
            let mut context = records.context().cloned().unwrap_or_else(|| {
                let index = index_at(records, Offset(offset));
                let (mut headers, mut spare) = (HeaderList::of(&HeadersOf(records, index)), 0);
                let key = records.key(index).filter(|key| key.len() <= MAX_SPARE_BYTES).map(<[u8]>::to_vec);
                headers.0.retain(|(name, value)| {
                    spare += name.len() + value.as_ref().map_or(0, Vec::len) + 2;
                    let is_read =
                        read.header_names().chain([SCHEMA_ID_HEADER]).any(|read| read.as_bytes() == name);
                    is_read || spare <= MAX_SPARE_BYTES && name != Stamp::HEADER.to_bytes()
                });
                let payload =
                    if records.value(index) == Err(NULL_VALUE) { Payload::Tombstone } else { Payload::Value };
                RecordContext { payload, parts: Vec::new(), key, headers }
            });
            context.parts = contexts.remove(&reject.id).map_or(context.parts, |merged| merged.parts);
            if context != RecordContext::default() {
                contexts.insert(reject.id, context);
            }
        }
    }
}

/// Whether a Kafka timestamp is in seconds or was never set. One that is merely old is a mirrored record's.
pub(super) fn is_unusable(timestamp: EventTime, event_time: EventTime) -> bool {
    timestamp < EARLIEST_TIMESTAMP && event_time >= EARLIEST_TIMESTAMP
}

impl Origins for RowOrigins<'_> {
    fn origin(&self, row: usize) -> Origin {
        self.run.origin(self.indices[row])
    }

    /// A part has no bytes of its own. A copy of its event for each would take the square of the event's size.
    fn payload(&self, row: usize) -> &[u8] {
        match self.event(row) {
            Some(event) if event.has_parts => &[],
            event => self.run.bytes(self.indices[row], event.map_or(&None, |event| &event.place)),
        }
    }
}
