//! Rows as a table for a terminal. The `tidemark` command prints its own tables with this too.

use comfy_table::{CellAlignment, Table};
use tidemark_core::Field;

pub fn render(fields: &[Field], rows: impl IntoIterator<Item = Vec<String>>) -> String {
    let mut table = Table::new();
    table.load_style(comfy_table::presets::UTF8_FULL_CONDENSED);
    table.set_header(fields.iter().map(|field| &field.name)).add_rows(rows);
    for (column, _) in table.column_iter_mut().zip(fields).filter(|(_, field)| field.ty.is_numeric()) {
        column.set_cell_alignment(CellAlignment::Right);
    }
    format!("{table}\n")
}

/// Users' text must not move the cursor or change the colours.
pub fn escape_controls(letters: impl Iterator<Item = char>) -> String {
    let mut shown = String::new();
    for letter in letters {
        if letter.is_control() { shown.extend(letter.escape_default()) } else { shown.push(letter) }
    }
    shown
}
