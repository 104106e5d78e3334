//! The settings of a `[stream]` that say how its records are encoded, and how each becomes rows.

use std::path::Path as FilePath;

use regex::Regex;
use tidemark_core::{DataType, Envelope, Field, Path, PathStep, ReadSpec, RecordFormat, TextPattern};

use super::{fields, schema_file};
use crate::file::{Checked, Item, all, suggest};

pub const SETTINGS: &[&str] = &["format", "schema", "message", "pattern", "envelope", "each", "tombstones"];

const FORMATS: [(&str, RecordFormat); 4] = [
    ("json", RecordFormat::Json),
    ("avro", RecordFormat::Avro),
    ("protobuf", RecordFormat::Protobuf),
    ("text", RecordFormat::Text),
];
const ENVELOPES: [(&str, Envelope); 2] = [("connect", Envelope::Connect), ("debezium", Envelope::Debezium)];

/// Adds the settings to `read`, which has the stream's fields. `file` is the pipeline file.
pub fn check(section: &Item, file: &FilePath, read: &mut ReadSpec) -> Checked<()> {
    let records = &mut read.records;
    records.format = section.read("format", |item| item.choice(&FORMATS))?.unwrap_or_default();
    if records.format != RecordFormat::Text {
        section.refuse("pattern", "is only for format = \"text\"")?;
    }
    if records.format != RecordFormat::Protobuf {
        section.refuse("message", "is only for format = \"protobuf\"")?;
    }
    if !matches!(records.format, RecordFormat::Avro | RecordFormat::Protobuf) {
        section.refuse("schema", "is only for format = \"avro\" or \"protobuf\"")?;
    }
    records.message = section.read("message", Item::string)?;
    records.schema = section
        .read("schema", |item| schema_file::read(item, file, records.format, records.message.as_deref()))?;
    records.pattern = section.read("pattern", pattern)?;
    records.envelope = section.read("envelope", |item| item.choice(&ENVELOPES))?;
    records.each = section.read("each", each)?;
    let tombstones =
        section.read("tombstones", |item| item.choice(&[("filter", true), ("reject", false)]))?;
    records.filters_tombstones = tombstones.unwrap_or(records.envelope.is_some());
    all(section.need("fields")?.entries()?.iter().zip(&read.fields).map(|(item, field)| {
        match read.outside(field) {
            None => check_source(item.get("from").unwrap_or(item), field.source(), read),
            Some(_) => Ok(()),
        }
    }))?;
    // An expression can use it with no declaration, as it can `_key`.
    if read.records.envelope == Some(Envelope::Debezium) && read.schema().index_of(Envelope::OP).is_none() {
        read.fields.push(Field::required(Envelope::OP, DataType::String).into());
    }
    Ok(())
}

fn pattern(item: &Item) -> Checked<TextPattern> {
    let text = item.string()?;
    if text == "combined" {
        return Ok(TextPattern::Combined);
    }
    let pattern = Regex::new(&text).map_err(|error| {
        item.wrong(format!(
            "this is not a regular expression: {}",
            error.to_string().lines().last().unwrap_or_default()
        ))
    })?;
    if pattern.capture_names().flatten().next().is_none() {
        return Err(item
            .expected("\"combined\", or a regular expression with named groups, such as '(?<ip>\\S+) .*'"));
    }
    Ok(TextPattern::Groups(pattern))
}

fn each(item: &Item) -> Checked<Path> {
    let mut path = fields::path(item)?;
    if path.0.last() != Some(&PathStep::Each) {
        path.0.push(PathStep::Each);
    }
    Ok(path)
}

/// Refuses a source that no record of the stream can have.
fn check_source(item: &Item, source: &str, read: &ReadSpec) -> Checked<()> {
    if let Some(keys) =
        read.records.pattern.as_ref().map(TextPattern::keys).filter(|keys| !keys.contains(&source))
    {
        return Err(item.wrong(format!("`pattern` gives no key `{source}`")).help(suggest(source, keys)));
    }
    let path = Path::or_key(source);
    let arrays = path.split_at_each().0;
    if arrays.is_empty() || read.records.each.as_ref().is_some_and(|each| each.0.starts_with(arrays)) {
        return Ok(());
    }
    let help =
        format!("give the stream each = \"{}\", or take one element, as with [0]", Path::spell(arrays));
    Err(item
        .wrong("`[*]` stands for an element of the array that `each` names, and this is not that array")
        .help(help))
}
