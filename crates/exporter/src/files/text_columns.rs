//! The columns of a JSON Lines or CSV file. Their types are not stored, so they go by how values are spelled.

use std::collections::BTreeMap;

use serde_json::value::RawValue;
use tidemark_core::text::unescape_formula;
use tidemark_core::{Batch, DataType, Field, RowId};

use super::columns::{ColumnHashes, FileColumn, add_to_hash};
use super::text;

const WHOLE_NUMBER: &str = "whole number";
const FRACTION: &str = "number with places";

/// What a reader that guesses types makes of a type's values.
fn spelled_as(ty: DataType) -> &'static str {
    match ty {
        DataType::String | DataType::Json => "text",
        DataType::Int | DataType::Decimal(0) => WHOLE_NUMBER,
        DataType::Float | DataType::Decimal(_) => FRACTION,
        DataType::Bool => "bool",
        DataType::Timestamp => "timestamp",
    }
}

/// As [`spelled_as`], from a value in a file. Empty text may stand for null in CSV.
fn spelling_of(value: &[u8]) -> Option<String> {
    let spelling = match value {
        b"" | b"null" | b"\"\"" => return None,
        [b'"', ..] => spelled_as(DataType::String),
        [b'{' | b'[', ..] => "json",
        b"true" | b"false" => spelled_as(DataType::Bool),
        [.., b'Z'] => spelled_as(DataType::Timestamp),
        digits if digits.iter().all(|byte| matches!(byte, b'0'..=b'9' | b'-')) => WHOLE_NUMBER,
        _ => FRACTION,
    };
    Some(spelling.to_owned())
}

pub fn json_columns_for(fields: &[Field]) -> Vec<FileColumn> {
    let spelling = |ty| match ty {
        // Its values may be of any kind.
        DataType::Json => None,
        DataType::Timestamp => Some(spelled_as(DataType::String).to_owned()),
        other => Some(spelled_as(other).to_owned()),
    };
    fields.iter().map(|field| FileColumn { name: field.name.clone(), ty: spelling(field.ty) }).collect()
}

fn objects(file: &[u8]) -> impl Iterator<Item = serde_json::Result<BTreeMap<String, &RawValue>>> {
    serde_json::Deserializer::from_slice(file).into_iter()
}

/// `head` may end within a line.
pub fn json_columns_in(head: &[u8]) -> Vec<FileColumn> {
    let mut columns = BTreeMap::<String, Option<String>>::new();
    for (name, value) in objects(head).map_while(Result::ok).flatten() {
        let ty = columns.entry(name).or_default();
        *ty = ty.take().or_else(|| spelling_of(value.get().as_bytes()));
    }
    columns.into_iter().map(|(name, ty)| FileColumn { name, ty }).collect()
}

pub fn json_hashes(file: &[u8]) -> serde_json::Result<ColumnHashes> {
    let mut hashes = BTreeMap::new();
    for object in objects(file) {
        for (name, value) in object? {
            add_to_hash(hashes.entry(name).or_insert(RowId(0)), value.get().as_bytes());
        }
    }
    Ok(hashes.into_iter().collect())
}

/// The cells of each whole row. They keep their quotes, which tell text from other values.
fn csv_rows(file: &[u8]) -> impl Iterator<Item = Vec<&[u8]>> {
    fn unquoted(separator: u8) -> impl FnMut(&u8) -> bool {
        let mut is_quoted = false;
        move |byte| {
            is_quoted ^= *byte == b'"';
            *byte == separator && !is_quoted
        }
    }
    let mut lines = file.split(unquoted(b'\n')).peekable();
    // What follows the last line end is empty, or is cut short.
    std::iter::from_fn(move || lines.next().filter(|_| lines.peek().is_some()))
        .map(|line| line.split(unquoted(b',')).collect())
}

/// The text of a cell in quotes. Earlier releases escaped fewer formulas, and their files have the same columns and rows.
fn csv_text(cell: &[u8]) -> Option<String> {
    let inner = cell.strip_prefix(b"\"")?.strip_suffix(b"\"")?;
    Some(unescape_formula(&String::from_utf8_lossy(inner)).replace("\"\"", "\""))
}

fn csv_name(cell: &[u8]) -> String {
    csv_text(cell).unwrap_or_else(|| String::from_utf8_lossy(cell).into_owned())
}

pub fn csv_columns_for(fields: &[Field], escape_formulas: bool) -> Vec<FileColumn> {
    let header = csv_columns_in(&text::csv(fields, &Batch::new(fields), &[], escape_formulas));
    let typed = |(column, field): (FileColumn, &Field)| FileColumn {
        ty: Some(spelled_as(field.ty).to_owned()),
        ..column
    };
    header.into_iter().zip(fields).map(typed).collect()
}

pub fn csv_columns_in(head: &[u8]) -> Vec<FileColumn> {
    let mut rows = csv_rows(head);
    let header = rows.next().unwrap_or_default();
    let mut columns =
        Vec::from_iter(header.into_iter().map(|cell| FileColumn { name: csv_name(cell), ty: None }));
    for row in rows {
        for (column, cell) in columns.iter_mut().zip(row).filter(|(column, _)| column.ty.is_none()) {
            column.ty = spelling_of(cell);
        }
    }
    columns
}

pub fn csv_hashes(file: &[u8]) -> ColumnHashes {
    let mut rows = csv_rows(file);
    let mut hashes: ColumnHashes =
        rows.next().into_iter().flatten().map(|cell| (csv_name(cell), RowId(0))).collect();
    for row in rows {
        for ((_, hash), cell) in hashes.iter_mut().zip(row) {
            match csv_text(cell) {
                Some(text) => add_to_hash(hash, format!("\"{text}").as_bytes()),
                None => add_to_hash(hash, cell),
            }
        }
    }
    hashes
}
