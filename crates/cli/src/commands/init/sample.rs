//! A sample's rows, column by column.

use std::collections::HashMap;

use tidemark_core::Envelope;
use tidemark_formats::FileKind;

use super::shape;
use super::source::Source;

/// Further keys are left out: so many are data, not names.
const MAX_COLUMNS: usize = 500;

pub struct Column {
    /// Its key or path.
    pub source: String,
    /// As JSON, and without the nulls.
    pub values: Vec<String>,
}

pub struct Sample {
    pub source: Source,
    pub envelope: Option<Envelope>,
    pub each: Option<String>,
    pub rows: usize,
    pub columns: Vec<Column>,
}

impl Sample {
    pub fn of(mut source: Source) -> Self {
        let envelope = shape::unwrap(&mut source.events);
        let (rows, each) = shape::rows(&source.events);
        let (count, is_csv) = (rows.len(), source.kind == FileKind::Csv);
        let (mut columns, mut places) = (Vec::new(), HashMap::new());
        for (path, value) in rows.into_iter().flatten() {
            if !places.contains_key(&path) && columns.len() < MAX_COLUMNS {
                places.insert(path.clone(), columns.len());
                columns.push(Column { source: path.clone(), values: Vec::new() });
            }
            if let Some(&place) = places.get(&path)
                && value != "null"
                && !(is_csv && matches!(value, r#""""# | r#""\\N""#))
            {
                columns[place].values.push(value.to_owned());
            }
        }
        Self { source, envelope, each, rows: count, columns }
    }

    /// In CSV every value is a string, and an empty one is a null.
    pub fn is_csv(&self) -> bool {
        self.source.kind == FileKind::Csv
    }

    pub fn has_types(&self) -> bool {
        self.source.has_schema || self.envelope.is_some()
    }
}
