//! A run of records that one thread can take away and decode.

use std::ops::Range;
use std::sync::OnceLock;

use tidemark_core::{ReadSpec, write_json_string};

use super::failure::NOT_UTF8;

/// The longest record that a file may hold. A longer one is rejected, and only its start is kept.
pub const MAX_RECORD_BYTES: usize = 16 << 20;
/// About how much of a file is read at a time.
pub(super) const CHUNK_BYTES: usize = 256 << 10;

/// Some records of a file, in order.
#[derive(Debug, Default)]
pub struct Chunk {
    bytes: Vec<u8>,
    first_line: u64,
    /// JSON Lines are split on first use, by the thread that decodes them.
    entries: OnceLock<Vec<Entry>>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Record<'a> {
    /// Where it starts, from one; in Avro, Parquet and ORC, the row's number. An array may have many on a line.
    pub line: u64,
    /// As the file has it, in UTF-8 and without its line end.
    pub raw: &'a [u8],
    /// As it would go on a topic, or why it cannot.
    pub json: Result<&'a [u8], &'a str>,
}

/// Ends the reason of a record that is too long.
const CUT: &str = "only its start is kept";

impl Record<'_> {
    /// Whether `raw` is only the start of what the file has.
    pub fn is_cut(&self) -> bool {
        self.json.is_err_and(|reason| reason.ends_with(CUT))
    }
}

#[derive(Debug)]
struct Entry {
    line: u64,
    raw: Range<u32>,
    /// The JSON if `is_valid`, and otherwise the reason why there is none.
    converted: Range<u32>,
    is_valid: bool,
}

impl Chunk {
    /// Whole lines of UTF-8: plain text if the only field of `spec` is a string, and otherwise records as they stand.
    pub fn of_lines(bytes: Vec<u8>, first_line: u64, spec: &ReadSpec) -> Self {
        match spec.text_key().filter(|_| !crate::is_text_lines(spec)) {
            Some(key) => Self::of_text_lines(&bytes, first_line, key),
            None => Self::of_json_lines(bytes, first_line),
        }
    }

    pub(super) fn of_json_lines(bytes: Vec<u8>, first_line: u64) -> Self {
        Self { bytes, first_line, entries: OnceLock::new() }
    }

    /// Each line that is not blank becomes an object whose one member is `key`.
    pub(super) fn of_text_lines(bytes: &[u8], first_line: u64, key: &str) -> Self {
        let mut chunk = Self::default();
        for (line, raw) in (first_line..).zip(bytes.split(|byte| *byte == b'\n')) {
            let raw = &raw[trim_line(raw, 0..raw.len())];
            if raw.trim_ascii().is_empty() {
                continue;
            }
            chunk.push(line, raw, |out| {
                out.push(b'{');
                write_json_string(key, out);
                out.push(b':');
                write_json_string(str::from_utf8(raw).map_err(|_| NOT_UTF8)?, out);
                out.push(b'}');
                Ok(())
            });
        }
        chunk
    }

    pub fn len(&self) -> usize {
        self.entries().len()
    }

    pub fn is_empty(&self) -> bool {
        match self.entries.get() {
            None if self.bytes.starts_with(b"{") => false,
            _ => self.entries().is_empty(),
        }
    }

    #[inline]
    pub fn record(&self, index: usize) -> Record<'_> {
        let entry = &self.entries()[index];
        let part = |range: &Range<u32>| &self.bytes[range.start as usize..range.end as usize];
        let converted = part(&entry.converted);
        let json =
            if entry.is_valid { Ok(converted) } else { Err(str::from_utf8(converted).unwrap_or_default()) };
        Record { line: entry.line, raw: part(&entry.raw), json }
    }

    pub fn records(&self) -> impl ExactSizeIterator<Item = Record<'_>> {
        (0..self.len()).map(|index| self.record(index))
    }

    /// Roughly the memory that it takes.
    pub fn bytes(&self) -> usize {
        self.bytes.len()
    }

    /// Adds a record whose JSON `write` appends.
    pub(super) fn push(
        &mut self,
        line: u64,
        raw: &[u8],
        write: impl FnOnce(&mut Vec<u8>) -> Result<(), String>,
    ) {
        let start = self.bytes.len();
        self.bytes.extend_from_slice(raw);
        let middle = self.bytes.len();
        let result = write(&mut self.bytes);
        if let Err(reason) = &result {
            self.bytes.truncate(middle);
            self.bytes.extend_from_slice(reason.as_bytes());
        }
        let converted = middle as u32..self.bytes.len() as u32;
        // Avro, Parquet and ORC have no raw text, so the JSON stands in for it.
        let raw =
            if raw.is_empty() && result.is_ok() { converted.clone() } else { start as u32..middle as u32 };
        let mut entries = self.entries.take().unwrap_or_default();
        entries.push(Entry { line, raw, converted, is_valid: result.is_ok() });
        self.entries = entries.into();
    }

    pub(super) fn push_too_long(&mut self, line: u64, raw: &[u8]) {
        let limit = MAX_RECORD_BYTES >> 20;
        let reason = format!("the record is longer than the limit of {limit} MiB; {CUT}");
        self.push(line, &raw[..raw.len().min(1024)], |_| Err(reason));
    }

    #[inline]
    fn entries(&self) -> &[Entry] {
        self.entries.get_or_init(|| {
            let mut entries = Vec::with_capacity(self.bytes.len() / 128);
            let mut start = 0;
            let ends = memchr::memchr_iter(b'\n', &self.bytes).chain([self.bytes.len()]);
            for (line, end) in (self.first_line..).zip(ends) {
                let range = trim_line(&self.bytes, start..end);
                if !self.bytes[range.clone()].trim_ascii_start().is_empty() {
                    let raw = range.start as u32..range.end as u32;
                    entries.push(Entry { line, converted: raw.clone(), raw, is_valid: true });
                }
                start = end + 1;
            }
            entries
        })
    }
}

/// A line without its carriage return, DOS's end mark, or the byte-order mark of a file joined on.
#[inline]
pub(super) fn trim_line(bytes: &[u8], Range { mut start, mut end }: Range<usize>) -> Range<usize> {
    if bytes[start..end].starts_with("\u{feff}".as_bytes()) {
        start += 3;
    }
    while let [.., b'\r' | 0x1a] = bytes[start..end] {
        end -= 1;
    }
    start..end
}
