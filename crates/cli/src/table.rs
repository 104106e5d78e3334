//! Rows as tables for a terminal.

use std::collections::HashMap;

use serde_json::value::RawValue;
use tidemark_core::{DataType, Field, text};
pub use tidemark_exporter::table::render;
use tidemark_pipeline::Stream;

/// A longer cell is cut. The JSON forms of each command have it whole.
const MAX_CELL: usize = 100;

/// The columns of a stream that a person wants to see.
pub fn shown_fields(stream: &Stream, final_only: bool) -> Vec<Field> {
    let is_noise = |column: usize| {
        stream.versions.is_some_and(|at| {
            column == at.version || (final_only && [at.is_final, at.is_deleted].contains(&column))
        })
    };
    stream
        .schema
        .iter()
        .enumerate()
        .filter(|(column, _)| !is_noise(*column))
        .map(|(_, field)| field.clone())
        .collect()
}

/// The cells of a JSON record. Numbers keep their spelling, so money keeps its places.
pub fn cells(fields: &[Field], record: &[u8]) -> Vec<String> {
    let members: HashMap<String, &RawValue> = serde_json::from_slice(record).unwrap_or_default();
    let cell = |field: &Field| {
        let raw = members.get(&field.name).map_or("null", |raw| raw.get());
        match (field.ty, raw.parse::<f64>()) {
            _ if raw == "null" => String::new(),
            (DataType::Float, Ok(number)) if raw.len() > 9 && number.abs() >= 0.001 => format!("{number:.6}"),
            _ => printable(&serde_json::from_str::<String>(raw).unwrap_or_else(|_| raw.to_owned())),
        }
    };
    fields.iter().map(cell).collect()
}

/// Text that is safe and short enough for a cell.
pub fn printable(cell: &str) -> String {
    text::shorten(cell, MAX_CELL)
}

/// A table whose rows are printed as they come. It repeats its header when a column has to widen.
pub struct LiveTable {
    fields: Vec<Field>,
    widths: Vec<usize>,
    needs_header: bool,
}

impl LiveTable {
    pub fn new(mut fields: Vec<Field>) -> Self {
        fields.iter_mut().for_each(|field| field.name = text::escape(&field.name).into_owned());
        Self {
            widths: fields.iter().map(|field| field.name.chars().count()).collect(),
            fields,
            needs_header: true,
        }
    }

    pub fn lines(&mut self, rows: &[Vec<String>]) -> String {
        for row in rows {
            for (width, cell) in self.widths.iter_mut().zip(row) {
                let length = cell.chars().count();
                self.needs_header |= length > *width;
                *width = length.max(*width);
            }
        }
        let header = (!rows.is_empty() && std::mem::take(&mut self.needs_header))
            .then(|| self.fields.iter().map(|field| field.name.clone()).collect::<Vec<_>>());
        header.iter().chain(rows).map(|row| self.line(row)).collect()
    }

    fn line(&self, row: &[String]) -> String {
        let pad = |((cell, field), width): ((&String, &Field), &usize)| match field.ty.is_numeric() {
            true => format!("{cell:>width$}"),
            false => format!("{cell:<width$}"),
        };
        row.iter()
            .zip(&self.fields)
            .zip(&self.widths)
            .map(pad)
            .collect::<Vec<_>>()
            .join("  ")
            .trim_end()
            .to_owned()
            + "\n"
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn cells_keep_places_and_disarm_control_characters() {
        let fields = [("a", DataType::Decimal(6)), ("b", DataType::String), ("c", DataType::Int)]
            .map(|(name, ty)| Field::optional(name, ty));
        assert_eq!(
            cells(&fields, br#"{"b":"x\u001b[2J\n","a":1.500000,"c":null}"#),
            ["1.500000", "x\\u{1b}[2J\\n", ""]
        );
    }
}
