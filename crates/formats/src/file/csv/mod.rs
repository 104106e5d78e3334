//! CSV as spreadsheets, databases and people write it.

mod column;
mod header;
mod row;

use tidemark_core::ReadSpec;

use super::chunk::{CHUNK_BYTES, Chunk, MAX_RECORD_BYTES};
use super::evidence::LOOK_AHEAD_BYTES;
use super::failure::{Failure, NOT_UTF8};
use super::format_reader::{FileKind, FormatReader};
use super::input::Input;
use super::names;
use crate::similar_names::same_letters;
use column::Column;
use row::{Cell, split};

pub(super) struct Csv {
    input: Input,
    delimiter: u8,
    /// As the file spells them.
    names: Vec<String>,
    columns: Vec<Column>,
    cells: Vec<Cell>,
    /// How many of the buffered bytes are whole rows that `scan_ahead` has seen.
    scanned: usize,
}

impl Csv {
    pub fn new(mut input: Input, spec: &ReadSpec) -> Result<Self, Failure> {
        let header::Header { delimiter, names, length } = header::find(&input, spec)?;
        input.consume(length);
        refuse_code_page(&input)?;
        let columns =
            names::bind(&names, spec)?.into_iter().map(|binding| Column::new(binding, spec)).collect();
        Ok(Self { input, delimiter, names, columns, cells: Vec::new(), scanned: 0 })
    }

    /// Reads on until there are whole rows and no doubt about how to read their cells.
    fn scan_ahead(&mut self) -> Result<(), Failure> {
        let mut line = self.input.line;
        loop {
            let (bytes, ended) = (self.input.bytes(), self.input.ended);
            while let Some(row) = split(&bytes[self.scanned..], ended, self.delimiter, &mut self.cells) {
                if let Ok(text) = row.text
                    && self.cells.len() >= self.columns.len()
                {
                    let pairs = self.columns.iter_mut().zip(&self.cells);
                    for (column, cell) in pairs.filter(|(column, _)| column.may_be_ambiguous()) {
                        column.observe(cell.text(text).trim(), line);
                    }
                }
                line += 1 + memchr::memchr_iter(b'\n', row.raw).count() as u64;
                self.scanned += row.length;
            }
            match Column::settle(&mut self.columns, self.delimiter) {
                Some((line, doubt)) if ended || bytes.len() >= LOOK_AHEAD_BYTES => {
                    return Err(Failure::Line(line, doubt));
                }
                None if ended || self.scanned > 0 || bytes.len() > MAX_RECORD_BYTES => return Ok(()),
                _ => self.input.fill()?,
            }
        }
    }
}

impl FormatReader for Csv {
    fn kind(&self) -> FileKind {
        FileKind::Csv
    }

    fn next_chunk(&mut self) -> Result<Option<Chunk>, Failure> {
        let mut chunk = Chunk::default();
        if self.scanned == 0 {
            self.scan_ahead()?;
        }
        if self.scanned == 0 {
            if self.input.bytes().is_empty() {
                return Ok(None);
            }
            self.input.reject_line(&mut chunk)?;
        }
        while self.scanned > 0
            && chunk.bytes() < CHUNK_BYTES
            && let Some(row) = split(self.input.bytes(), self.input.ended, self.delimiter, &mut self.cells)
        {
            if row.raw.len() > MAX_RECORD_BYTES {
                chunk.push_too_long(self.input.line, row.raw);
            } else if !row.text.is_ok_and(|text| is_filler(text, &self.cells, &self.names)) {
                chunk.push(self.input.line, row.raw, |out| {
                    write_row(row.text?, &self.cells, &mut self.columns, out)
                });
            }
            let length = row.length;
            self.scanned = self.scanned.saturating_sub(length);
            self.input.consume(length);
        }
        Ok(Some(chunk))
    }
}

/// One line that is not UTF-8 is a bad record; more of them are a file in another encoding.
fn refuse_code_page(input: &Input) -> Result<(), Failure> {
    let lines = (input.line..).zip(input.bytes().split_inclusive(|byte| *byte == b'\n'));
    let mut bad =
        lines.filter(|(_, text)| (input.ended || text.ends_with(b"\n")) && str::from_utf8(text).is_err());
    match (bad.next(), bad.next()) {
        (Some((line, _)), Some(_)) => Err(Failure::Line(line, NOT_UTF8.into())),
        _ => Ok(()),
    }
}

/// An empty row, or the header again where two files were joined.
fn is_filler(text: &str, cells: &[Cell], names: &[String]) -> bool {
    let repeats =
        |(cell, name): (&Cell, &String)| cell.text(text) == *name || same_letters(&cell.text(text), name);
    cells.iter().all(|cell| cell.text(text).is_empty())
        || names.len() > 1 && cells.len() == names.len() && cells.iter().zip(names).all(repeats)
}

fn write_row(text: &str, cells: &[Cell], columns: &mut [Column], out: &mut Vec<u8>) -> Result<(), String> {
    let spare_cells = cells.iter().skip(columns.len()).any(|cell| !cell.text(text).is_empty());
    let spare_columns = columns.iter().skip(cells.len()).any(|column| !column.name.starts_with("column_"));
    if spare_cells || spare_columns {
        return Err(format!("the row has {} cells, but the file has {} columns", cells.len(), columns.len()));
    }
    for (at, (column, cell)) in columns.iter_mut().zip(cells).enumerate() {
        out.push(if at == 0 { b'{' } else { b',' });
        column.write(&cell.text(text), cell.quoted, out)?;
    }
    out.push(b'}');
    Ok(())
}
