//! Finding a CSV file's separator and header.

use std::cmp::Reverse;

use tidemark_core::{ReadField, ReadSpec};

use super::row::split;
use crate::file::failure::{Failure, NOT_UTF8};
use crate::file::input::Input;
use crate::problem::quote_bytes;
use crate::similar_names::same_letters;

const DELIMITERS: [u8; 4] = *b",;\t|";
/// How far down a header is looked for.
const SAMPLE_ROWS: usize = 50;

pub(super) struct Header {
    pub delimiter: u8,
    pub names: Vec<String>,
    /// The bytes to pass over before the first row of data.
    pub length: usize,
}

struct Candidate {
    header: Header,
    is_utf8: bool,
}

pub(super) fn find(input: &Input, spec: &ReadSpec) -> Result<Header, Failure> {
    let delimiters = spec.delimiter.as_ref().map_or(&DELIMITERS[..], std::slice::from_ref);
    let samples: Vec<_> = delimiters.iter().map(|delimiter| sample(input, *delimiter)).collect();
    let with_width =
        |rows: &[Candidate], width| rows.iter().filter(|row| row.header.names.len() == width).count();
    if let Some(names) = &spec.columns {
        let fitting =
            samples.iter().zip(delimiters).min_by_key(|(rows, _)| Reverse(with_width(rows, names.len())));
        let delimiter = fitting.map_or(b',', |(_, delimiter)| *delimiter);
        return Ok(Header { delimiter, names: names.clone(), length: 0 });
    }
    let score = |rows: &[Candidate], Header { names, .. }: &Header| {
        let is_for = |name: &String, read: &ReadField| {
            same_letters(name, read.source()) || name == read.path().outer()
        };
        let named = spec.value_fields().filter(|read| names.iter().any(|name| is_for(name, read)));
        let filled = names.iter().filter(|name| !name.is_empty()).count();
        let table =
            if names.len() > 1 && filled * 2 > names.len() { with_width(rows, names.len()) } else { 0 };
        (named.count(), table)
    };
    let scored = samples.iter().flat_map(|rows| rows.iter().map(|row| (score(rows, &row.header), row)));
    let best = scored.min_by_key(|(score, row)| (Reverse(*score), row.header.length));
    match best {
        Some((_, row)) if !row.is_utf8 => Err(Failure::Content(NOT_UTF8.into())),
        Some(((named, _), Candidate { header, .. })) if named > 0 || spec.fields.is_empty() => {
            Ok(Header { names: header.names.clone(), ..*header })
        }
        _ => {
            let first =
                input.bytes().trim_ascii_start().split(|byte| *byte == b'\n').next().unwrap_or_default();
            let fields: Vec<_> = spec.value_fields().map(ReadField::source).collect();
            Err(Failure::Content(format!(
                "is not JSON, and has no CSV header that names any of the fields ({}); it starts with `{}`. \
                 If it has no header, name its columns with `columns`; for an unusual separator, set `delimiter`",
                fields.join(", "),
                quote_bytes(first),
            )))
        }
    }
}

/// The first rows that are not empty, as they split at `delimiter`.
fn sample(input: &Input, delimiter: u8) -> Vec<Candidate> {
    let (mut rows, mut cells, mut length) = (Vec::new(), Vec::new(), 0);
    while rows.len() < SAMPLE_ROWS
        && let Some(row) = split(&input.bytes()[length..], input.ended, delimiter, &mut cells)
    {
        length += row.length;
        let text = String::from_utf8_lossy(row.raw);
        let Some(Ok(text)) = split(text.as_bytes(), true, delimiter, &mut cells).map(|row| row.text) else {
            continue;
        };
        let names: Vec<_> = cells.iter().map(|cell| cell.text(text).trim().to_owned()).collect();
        if names.iter().any(|name| !name.is_empty()) {
            rows.push(Candidate { header: Header { delimiter, names, length }, is_utf8: row.text.is_ok() });
        }
    }
    rows
}
