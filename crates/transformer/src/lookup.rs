//! A look-up table in memory.

use std::fs::File;
use std::hash::BuildHasher;

use hashbrown::{DefaultHashBuilder, HashTable};
use tidemark_core::Column;
use tidemark_core::codec::Put;
use tidemark_formats::{FileError, FileReader, JsonDecoder};
use tidemark_pipeline::Table as Spec;

/// The most memory that the rows of one table may take.
pub const MAX_TABLE_BYTES: usize = 1 << 30;

pub struct Table {
    columns: Vec<Column>,
    /// Each row's key, end to end.
    keys: Vec<u8>,
    key_ends: Vec<usize>,
    index: HashTable<u32>,
    hasher: DefaultHashBuilder,
}

impl Table {
    #[inline]
    pub fn find(&self, key: &[u8]) -> Option<(&[Column], usize)> {
        let is_key = |&row: &u32| key_of(&self.keys, &self.key_ends, row) == key;
        Some((&self.columns, *self.index.find(self.hasher.hash_one(key), is_key)? as usize))
    }

    pub fn rows(&self) -> usize {
        self.key_ends.len()
    }

    pub fn read(spec: &Spec, max_bytes: usize) -> Result<Self, String> {
        let file = File::open(&spec.path).map_err(|error| error.to_string())?;
        if file.metadata().is_ok_and(|file| file.is_file() && file.len() == 0) {
            return Err("the file is empty".to_owned());
        }
        let name = spec.path.file_name().unwrap_or_default().to_string_lossy();
        // The caller names the file.
        let unnamed =
            |error: FileError| error.to_string().trim_start_matches(&format!("{name}: ")).to_owned();
        let mut reader = FileReader::open(Box::new(file), &name, &spec.read).map_err(unnamed)?;
        let mut decoder = JsonDecoder::new(&spec.read, &Vec::from_iter(0..spec.read.fields.len()));
        let mut table = Self {
            columns: spec.read.fields.iter().map(|read| Column::new(read.field.ty)).collect(),
            keys: Vec::new(),
            key_ends: Vec::new(),
            index: HashTable::new(),
            hasher: DefaultHashBuilder::default(),
        };
        let mut lines = Vec::new();
        while let Some(chunk) = reader.next_chunk().map_err(unnamed)? {
            for record in (0..chunk.len()).map(|number| chunk.record(number)) {
                let at_line = |reason: String| format!("line {}: {reason}", record.line);
                let json = record.json.map_err(|reason| at_line(reason.to_owned()))?;
                decoder.decode(json, &mut table.columns).map_err(|error| at_line(error.to_string()))?;
                lines.push(record.line);
                if let Some(row) = table.index_last(&spec.key) {
                    let key = table.describe_key(spec, row);
                    return Err(at_line(format!("the key {key} is on line {} too", lines[row])));
                }
            }
            if table.keys.len() + table.columns.iter().map(Column::bytes).sum::<usize>() > max_bytes {
                return Err(format!(
                    "its rows take more than {} MiB, the most that a table may",
                    max_bytes >> 20
                ));
            }
        }
        Ok(table)
    }

    /// Indexes the newest row, or gives the earlier row that has its key. A null key matches nothing.
    fn index_last(&mut self, key_columns: &[usize]) -> Option<usize> {
        let (row, start) = (self.key_ends.len(), self.keys.len());
        key_columns.iter().for_each(|&column| self.keys.put_value(&self.columns[column].get(row)));
        self.key_ends.push(self.keys.len());
        if key_columns.iter().any(|&column| self.columns[column].is_null(row)) {
            return None;
        }
        if let Some((_, earlier)) = self.find(&self.keys[start..]) {
            return Some(earlier);
        }
        let hash = |&row: &u32| self.hasher.hash_one(key_of(&self.keys, &self.key_ends, row));
        self.index.insert_unique(hash(&(row as u32)), row as u32, hash);
        None
    }

    fn describe_key(&self, spec: &Spec, row: usize) -> String {
        let part = |&column: &usize| {
            format!("{} = `{}`", spec.read.fields[column].field.name, self.columns[column].get(row))
        };
        spec.key.iter().map(part).collect::<Vec<_>>().join(", ")
    }
}

#[inline]
fn key_of<'a>(keys: &'a [u8], ends: &[usize], row: u32) -> &'a [u8] {
    let row = row as usize;
    &keys[if row == 0 { 0 } else { ends[row - 1] }..ends[row]]
}

#[cfg(test)]
mod tests {
    use std::fs;

    use tidemark_core::{DataType, Field, ReadSpec, Schema};

    use super::*;

    #[test]
    fn a_table_past_the_limit_or_an_empty_file_is_refused() {
        let dir = tempfile::tempdir().unwrap();
        let path = dir.path().join("t.jsonl");
        fs::write(
            &path,
            (0..9).map(|n| format!("{{\"k\":\"{n}{}\"}}\n", "x".repeat(100_000))).collect::<String>(),
        )
        .unwrap();
        let read = ReadSpec::plain(&Schema(vec![Field::required("k", DataType::String)]));
        let spec = Spec { name: "t".into(), path, read, key: vec![0] };
        assert!(Table::read(&spec, 2 << 20).is_ok());
        assert!(Table::read(&spec, 1 << 20).err().unwrap().contains("more than 1 MiB"));
        fs::write(&spec.path, "").unwrap();
        assert_eq!(Table::read(&spec, 1 << 20).err().unwrap(), "the file is empty");
    }
}
