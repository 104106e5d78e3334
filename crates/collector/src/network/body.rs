//! The events in the body of a post.

use std::io::{Cursor, Read};

use axum::body::Bytes;
use axum::http::StatusCode;
use tidemark_core::{ReadSpec, Schema};
use tidemark_engine::records::{Buffer, Outgoing};
use tidemark_formats::{FileReader, RecordReader, Unread, is_text_lines};

use super::refusal::Refusal;
use super::request_keys::RequestKeys;
use crate::pending::PendingRecords;

/// How much more room than its limit a body may take once its CSV has become JSON.
const MAX_GROWTH: usize = 8;
const GZIP: &[u8] = &[0x1f, 0x8b];

pub struct Body {
    pub bytes: Bytes,
    /// A made-up file name. Its ending tells the format where the content cannot.
    pub name: &'static str,
}

pub struct BodyReader {
    limit: usize,
    /// Reads no field, so it only says whether a record is JSON objects. Lines of text need none.
    validator: Option<RecordReader>,
}

impl BodyReader {
    pub fn new(spec: &ReadSpec, limit: usize) -> Self {
        let validator = RecordReader::new(&ReadSpec::plain(&Schema::default()), &[], None);
        Self { limit, validator: (!is_text_lines(spec)).then_some(validator) }
    }

    /// A record for each event, if the topic can take them all.
    pub fn read(
        &mut self,
        body: Body,
        keys: &RequestKeys,
        pending: &PendingRecords,
    ) -> Result<Buffer, Refusal> {
        let bytes = Box::new(Cursor::new(unzip(body.bytes, self.limit)?));
        let mut reader = FileReader::open(bytes, body.name, pending.spec()).map_err(Refusal::bad)?;
        let (mut events, mut total) = (Buffer::default(), 0);
        while let Some(chunk) = reader.next_chunk().map_err(Refusal::bad)? {
            for record in chunk.records() {
                let at_line = |reason: &dyn std::fmt::Display| format!("line {}: {reason}", record.line);
                let bad = |reason: &dyn std::fmt::Display| Refusal::bad(at_line(reason));
                let json = record.json.map_err(|reason| bad(&reason))?;
                for event in self.events(json).map_err(|reason| bad(&reason))? {
                    let event = keys.add_to(event).map_err(|reason| bad(&reason))?;
                    if let Some(reason) = pending.too_long(event.len()) {
                        return Err(Refusal(StatusCode::PAYLOAD_TOO_LARGE, at_line(&reason)));
                    }
                    events.push(Outgoing { value: Some(&event), ..Outgoing::default() });
                    total += event.len();
                    if total > self.limit.saturating_mul(MAX_GROWTH) {
                        return Err(Refusal::too_large(self.limit));
                    }
                }
            }
        }
        if events.is_empty() { Err(Refusal::bad("the body has no events")) } else { Ok(events) }
    }

    fn events<'a>(&mut self, record: &'a [u8]) -> Result<Vec<&'a [u8]>, String> {
        let Some(validator) = &mut self.validator else { return Ok(vec![record]) };
        match validator.read(record, &(), &mut []) {
            Ok(_) => Ok(vec![record]),
            Err(Unread::Several(places)) => {
                let event = |place| {
                    validator.read_event(&record[place], &(), &mut []).map_err(|error| error.to_string())
                };
                places.iter().cloned().map(event).collect::<Result<Vec<_>, _>>()?;
                Ok(places.into_iter().map(|place| &record[place]).collect())
            }
            Err(Unread::Bad(error)) => Err(error.to_string()),
            Err(Unread::Registry(error)) => Err(error.to_string()),
        }
    }
}

/// Unpacks gzip. `FileReader` could too, but would not hold the unpacked body to `limit`.
fn unzip(mut body: Bytes, limit: usize) -> Result<Bytes, Refusal> {
    if body.starts_with(GZIP) {
        let mut text = Vec::new();
        let decoder = flate2::read::MultiGzDecoder::new(&body[..]);
        if decoder.take(limit as u64 + 1).read_to_end(&mut text).map_err(Refusal::bad)? > limit {
            return Err(Refusal::too_large(limit));
        }
        body = text.into();
    }
    if body.starts_with(GZIP) || tidemark_formats::is_columnar(&body) || tidemark_formats::is_avro(&body) {
        return Err(Refusal::unsupported());
    }
    Ok(body)
}
