//! Settles whether the day or the month comes first in a JSON file whose times are like `03/04/2025`.
//!
//! The times that allow only one order decide it. Those that allow both are then rewritten as ISO 8601.
//!
//! Any other JSON file passes through untouched, once its first records have been looked at.

use std::collections::VecDeque;
use std::ops::Range;

use tidemark_core::{DataType, ReadSpec, Value};

use super::chunk::{Chunk, Record};
use super::evidence::{Evidence, LOOK_AHEAD_BYTES};
use super::failure::Failure;
use super::format_reader::FormatReader;
use crate::json::JsonDecoder;
use crate::time::{DayOrder, TimeReader, is_slashed};

const SAMPLE_RECORDS: usize = 20;

pub(super) struct DayOrderResolver<S> {
    source: S,
    /// Wants the timestamp fields that have no `format`.
    decoder: JsonDecoder,
    time: TimeReader,
    /// Whether the file has such times. `None` until the first records have been seen.
    applies: Option<bool>,
    evidence: Evidence,
    waiting: VecDeque<Chunk>,
}

impl<S: FormatReader> DayOrderResolver<S> {
    pub fn new(source: S, spec: &ReadSpec) -> Self {
        let has_no_format = |at: &usize| {
            let read = &spec.fields[*at];
            read.field.ty == DataType::Timestamp && read.format.is_none() && spec.outside(read).is_none()
        };
        let decoder = JsonDecoder::new(spec, &Vec::from_iter((0..spec.fields.len()).filter(has_no_format)));
        let time = TimeReader::new(None, spec.timezone.clone());
        Self { source, decoder, time, applies: None, evidence: Evidence::default(), waiting: VecDeque::new() }
    }

    /// Each slashed time of a record, with its place in the JSON.
    fn times(&mut self, record: Record<'_>) -> Vec<(Range<usize>, String)> {
        let json = record.json.unwrap_or_default();
        let text =
            |place: Range<usize>| Some((place.clone(), serde_json::from_slice::<String>(&json[place]).ok()?));
        self.decoder.places(json).into_iter().filter_map(text).filter(|(_, text)| is_slashed(text)).collect()
    }

    fn observe(&mut self, chunk: &Chunk) {
        for record in chunk.records() {
            for (_, text) in self.times(record) {
                self.evidence.add(self.time.readings(&text).unwrap_or_default(), record.line, &text);
            }
        }
        self.time.order = Evidence::verdict(self.evidence.votes).map(|side| DayOrder::BOTH[side]);
    }

    fn rewrite(&mut self, chunk: &Chunk) -> Chunk {
        let mut rewritten = Chunk::default();
        for record in chunk.records() {
            let times = self.times(record);
            rewritten.push(record.line, record.raw, |out| {
                let (json, mut copied) = (record.json?, 0);
                for (place, text) in times {
                    if self.time.readings(&text) == Some([true, true])
                        && let Ok(time) = self.time.read(&text)
                    {
                        out.extend_from_slice(&json[copied..place.start]);
                        Value::Timestamp(time).write_json(out);
                        copied = place.end;
                    }
                }
                out.extend_from_slice(&json[copied..]);
                Ok(())
            });
        }
        rewritten
    }
}

impl<S: FormatReader> FormatReader for DayOrderResolver<S> {
    fn next_chunk(&mut self) -> Result<Option<Chunk>, Failure> {
        while self.waiting.is_empty() || self.evidence.first_ambiguous.is_some() && self.time.order.is_none()
        {
            let Some(chunk) = self.source.next_chunk()? else { break };
            if self.applies.is_none() && !chunk.is_empty() {
                self.applies =
                    Some(chunk.records().take(SAMPLE_RECORDS).any(|record| !self.times(record).is_empty()));
            }
            if self.applies != Some(true) {
                return Ok(Some(chunk));
            }
            self.observe(&chunk);
            self.waiting.push_back(chunk);
            // What stays in doubt is left to the decoder, whose dead letters name `format`.
            if self.waiting.iter().map(Chunk::bytes).sum::<usize>() >= LOOK_AHEAD_BYTES {
                break;
            }
        }
        Ok(self.waiting.pop_front().map(|chunk| self.rewrite(&chunk)))
    }
}
