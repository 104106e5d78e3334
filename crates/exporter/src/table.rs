//! Rows as a table for a terminal. The `tidemark` command prints its own tables with this too.

use comfy_table::{CellAlignment, Table};
use tidemark_core::{Field, text};

/// Names and cells are [escaped](text::escape).
pub fn render(fields: &[Field], rows: impl IntoIterator<Item = Vec<String>>) -> String {
    let mut table = Table::new();
    table.load_style(comfy_table::presets::UTF8_FULL_CONDENSED);
    table.set_header(fields.iter().map(|field| text::escape(&field.name)));
    for row in rows {
        table.add_row(row.iter().map(|cell| text::escape(cell)));
    }
    for (column, _) in table.column_iter_mut().zip(fields).filter(|(_, field)| field.ty.is_numeric()) {
        column.set_cell_alignment(CellAlignment::Right);
    }
    format!("{table}\n")
}

/// [`text::escape`], for characters.
pub fn escape_controls(letters: impl Iterator<Item = char>) -> String {
    text::escape(&String::from_iter(letters)).into_owned()
}
