//! Telling a file's format from its first bytes.

use serde_json::value::RawValue;
use tidemark_core::{ReadSpec, RecordFormat};

use super::failure::Failure;
use super::w3c::is_w3c;
use crate::record::is_text_lines;

/// How many lines are looked at to tell JSON Lines from CSV.
const SAMPLE_LINES: usize = 20;

pub(super) enum Layout<'a> {
    JsonLines,
    /// An array of objects, or objects that do not keep to one a line.
    JsonValues,
    Csv,
    W3c,
    /// Each line is a record as it stands.
    Lines,
    /// Each line is the value of this key.
    Text(&'a str),
}

#[derive(Clone, Copy, Debug, thiserror::Error)]
pub(super) enum Columnar {
    #[error("Parquet")]
    Parquet,
    #[error("ORC")]
    Orc,
}

pub(super) fn columnar(head: &[u8]) -> Option<Columnar> {
    // Text may open with the same letters, but has no control characters.
    let binary = || head.iter().take(256).any(|byte| *byte < b'\t');
    match head {
        [b'P', b'A', b'R', b'1', ..] if binary() => Some(Columnar::Parquet),
        [b'O', b'R', b'C', ..] if binary() => Some(Columnar::Orc),
        _ => None,
    }
}

pub(super) fn refuse_binary(head: &[u8]) -> Result<(), Failure> {
    const KINDS: [(&[u8], &str); 7] = [
        (b"PK\x03\x04", "a zip archive or an Excel workbook; unpack it, or save it as CSV"),
        (b"\xd0\xcf\x11\xe0", "an Excel workbook; save it as CSV"),
        (b"\x28\xb5\x2f\xfd", "compressed with zstd; unpack it, or use gzip"),
        (b"\xfd7zXZ", "compressed with xz; unpack it, or use gzip"),
        (b"BZh91AY", "compressed with bzip2; unpack it, or use gzip"),
        (b"\xff\xfe\0\0", "UTF-32; save it as UTF-8"),
        (b"\0\0\xfe\xff", "UTF-32; save it as UTF-8"),
    ];
    let found = KINDS.iter().find(|(magic, _)| head.starts_with(magic));
    found.map_or(Ok(()), |(_, kind)| Err(Failure::Content(format!("is {kind}"))))
}

pub(super) fn layout<'a>(head: &[u8], name: &str, spec: &'a ReadSpec) -> Layout<'a> {
    let name = name.to_lowercase();
    let ending = name.trim_end_matches(".gz").rsplit('.').next().unwrap_or_default();
    let named_json = matches!(ending, "json" | "jsonl" | "ndjson");
    let json = json_layout(head.trim_ascii_start());
    let may_be_w3c =
        spec.records.format == RecordFormat::Text || spec.text_key().is_none() && spec.columns.is_none();
    match spec.text_key() {
        _ if may_be_w3c && spec.records.pattern.is_none() && is_w3c(head) => Layout::W3c,
        _ if is_text_lines(spec) => Layout::Lines,
        Some(source) if !named_json && !matches!(ending, "csv" | "tsv") => {
            let key = format!("\"{}\"", tidemark_core::Path::or_key(source).outer());
            let keyed = memchr::memmem::find(head, key.as_bytes()).is_some();
            json.filter(|_| keyed && !matches!(ending, "txt" | "log")).unwrap_or(Layout::Text(source))
        }
        _ if named_json || head.trim_ascii().is_empty() => json.unwrap_or(Layout::JsonLines),
        _ => json.unwrap_or(Layout::Csv),
    }
}

fn json_layout(head: &[u8]) -> Option<Layout<'static>> {
    let lines = head.split(|byte| *byte == b'\n').map(<[u8]>::trim_ascii).filter(|line| !line.is_empty());
    let sample: Vec<_> = lines.take(SAMPLE_LINES).collect();
    let objects = sample.iter().filter(|line| line.starts_with(b"{") && line.ends_with(b"}")).count();
    let mostly_objects = objects * 2 > sample.len();
    match head {
        // `[]` on a line of its own may be the first of many bad records.
        [b'[', rest @ ..] => match rest.trim_ascii_start() {
            [b'{', ..] => Some(Layout::JsonValues),
            [b']', rest @ ..] if rest.trim_ascii().is_empty() => Some(Layout::JsonValues),
            _ if mostly_objects => Some(Layout::JsonLines),
            _ => crate::json::is_valid(head).then_some(Layout::JsonValues),
        },
        [b'{', ..] => {
            let text = String::from_utf8_lossy(head);
            let mut values = serde_json::Deserializer::from_str(&text).into_iter::<&RawValue>();
            let spread = match values.next() {
                Some(Ok(first)) => {
                    let after = text[first.get().len()..].trim_start_matches([' ', '\t']);
                    first.get().contains('\n') || after.starts_with([',', '{'])
                }
                _ => !mostly_objects && sample.get(1).is_some_and(|line| line.starts_with(b"\"")),
            };
            Some(if spread { Layout::JsonValues } else { Layout::JsonLines })
        }
        _ => mostly_objects.then_some(Layout::JsonLines),
    }
}
