//! Splitting CSV text into rows and cells.
//!
//! The `csv` crate would let one stray quote swallow the rest of a file without a word, and keeps
//! neither a row's own text nor whether a cell was quoted.

use std::borrow::Cow;
use std::ops::Range;

use memchr::{memchr, memchr2};

use crate::file::chunk::{MAX_RECORD_BYTES, trim_line};
use crate::file::failure::NOT_UTF8;

#[derive(Clone, Debug)]
pub(super) struct Cell {
    range: Range<usize>,
    pub quoted: bool,
}

impl Cell {
    /// Spaces around a cell are dropped, and those inside its quotes are kept.
    pub fn text<'a>(&self, row: &'a str) -> Cow<'a, str> {
        let text = &row[self.range.clone()];
        match self.quoted {
            true if text.contains(['"', '\r']) => text.replace("\"\"", "\"").replace("\r\n", "\n").into(),
            true => text.into(),
            false => text.trim().into(),
        }
    }
}

pub(super) struct Row<'a> {
    pub raw: &'a [u8],
    /// The bytes that it takes, with its line end.
    pub length: usize,
    /// The same as `raw`, or what is wrong with it.
    pub text: Result<&'a str, &'static str>,
}

/// The first row of `bytes`, with its cells in `cells`. `None` if it needs more bytes, or none are left.
pub(super) fn split<'a>(
    bytes: &'a [u8],
    ended: bool,
    delimiter: u8,
    cells: &mut Vec<Cell>,
) -> Option<Row<'a>> {
    cells.clear();
    let start = trim_line(bytes, 0..bytes.len().min(3)).start;
    let rest = &bytes[start..];
    let (end, flaw) = match find_cells(rest, delimiter, cells) {
        _ if bytes.is_empty() => return None,
        Ok(end) if end < rest.len() || ended => (end, None),
        Err(Flaw::Open) if !ended && rest.len() <= MAX_RECORD_BYTES => return None,
        Ok(_) => return None,
        // Only the line with the stray quote is lost.
        Err(_) => {
            let end = memchr(b'\n', rest).or(ended.then_some(rest.len()))?;
            (end, Some("a quoted cell does not end with its quote; a quote inside a cell is written twice"))
        }
    };
    let raw = &rest[..end - rest[..end].iter().rev().take_while(|byte| matches!(byte, b'\r' | 0x1a)).count()];
    if let Some(last) = cells.last_mut() {
        last.range = last.range.start.min(raw.len())..last.range.end.min(raw.len());
    }
    let text = flaw.map_or_else(|| str::from_utf8(raw).map_err(|_| NOT_UTF8), Err);
    Some(Row { raw, length: bytes.len().min(start + end + 1), text })
}

enum Flaw {
    Open,
    TextAfterQuote,
}

/// Returns where the row's line feed is, or the length of `bytes` if it has none.
fn find_cells(bytes: &[u8], delimiter: u8, cells: &mut Vec<Cell>) -> Result<usize, Flaw> {
    let blanks = |at: usize| {
        let blank = |byte: &&u8| matches!(**byte, b' ' | b'\t' | b'\r' | 0x1a) && **byte != delimiter;
        at + bytes[at..].iter().take_while(blank).count()
    };
    let mut at = 0;
    loop {
        let first = blanks(at);
        if bytes.get(first) == Some(&b'"') {
            let mut close = first + 1;
            loop {
                close += memchr(b'"', &bytes[close..]).ok_or(Flaw::Open)?;
                if bytes.get(close + 1) != Some(&b'"') {
                    break;
                }
                close += 2;
            }
            cells.push(Cell { range: first + 1..close, quoted: true });
            at = blanks(close + 1);
        } else {
            let end = memchr2(delimiter, b'\n', &bytes[at..]).map_or(bytes.len(), |length| at + length);
            cells.push(Cell { range: at..end, quoted: false });
            at = end;
        }
        match bytes.get(at) {
            None | Some(b'\n') => return Ok(at),
            Some(byte) if *byte == delimiter => at += 1,
            Some(_) => return Err(Flaw::TextAfterQuote),
        }
    }
}
