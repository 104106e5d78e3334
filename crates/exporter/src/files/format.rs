//! Writing each format, and reading back as much of it as the checks on a folder need.

use tidemark_core::{Batch, Field, RowId};
use tidemark_pipeline::FileFormat;
use tidemark_runtime::SinkError;
use tidemark_storage::{Entry, Folder};

use super::columns::FileColumn;
#[cfg(feature = "columnar")]
use super::parquet;
use super::storage::storage_error;
use super::{text, text_columns};

#[cfg(not(feature = "columnar"))]
pub const NOT_COLUMNAR: &str =
    "this build cannot write Parquet or Delta Lake; build it with `--features columnar`";

/// How much of a text file is read to learn its columns.
const HEAD_BYTES: u64 = 64 << 10;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Format {
    #[cfg(feature = "columnar")]
    Parquet,
    JsonLines,
    Csv {
        escape_formulas: bool,
    },
}

impl Format {
    pub fn new(format: FileFormat) -> anyhow::Result<Self> {
        Ok(match format {
            #[cfg(feature = "columnar")]
            FileFormat::Parquet => Self::Parquet,
            #[cfg(not(feature = "columnar"))]
            FileFormat::Parquet => anyhow::bail!(NOT_COLUMNAR),
            FileFormat::JsonLines => Self::JsonLines,
            FileFormat::Csv { escape_formulas } => Self::Csv { escape_formulas },
        })
    }

    pub fn extension(self) -> &'static str {
        match self {
            #[cfg(feature = "columnar")]
            Self::Parquet => "parquet",
            Self::JsonLines => "jsonl",
            Self::Csv { .. } => "csv",
        }
    }

    pub fn encode(self, fields: &[Field], batch: &Batch, rows: &[usize]) -> Result<Vec<u8>, SinkError> {
        match self {
            #[cfg(feature = "columnar")]
            Self::Parquet => parquet::encode(fields, batch, rows),
            Self::JsonLines => Ok(text::json_lines(fields, batch, rows)),
            Self::Csv { escape_formulas } => Ok(text::csv(fields, batch, rows, escape_formulas)),
        }
    }

    /// The columns of the files that [`encode`](Self::encode) makes.
    pub fn columns_for(self, fields: &[Field]) -> Vec<FileColumn> {
        match self {
            #[cfg(feature = "columnar")]
            Self::Parquet => parquet::columns_for(fields),
            Self::JsonLines => text_columns::json_columns_for(fields),
            Self::Csv { escape_formulas } => text_columns::csv_columns_for(fields, escape_formulas),
        }
    }

    /// The columns of a stored file. Empty if the file has gone or is not of this format.
    pub fn columns_in(self, folder: &dyn Folder, file: &Entry) -> Result<Vec<FileColumn>, SinkError> {
        let head = || folder.read_range(&file.name, 0..file.bytes.min(HEAD_BYTES)).map_err(storage_error);
        Ok(match self {
            #[cfg(feature = "columnar")]
            Self::Parquet => parquet::columns_in(folder, file)?,
            Self::JsonLines => text_columns::json_columns_in(&head()?.unwrap_or_default()),
            Self::Csv { .. } => text_columns::csv_columns_in(&head()?.unwrap_or_default()),
        })
    }

    /// Whether two files agree in all the columns that both have. So a repeated batch is still recognised after an
    /// edit has added or dropped a column.
    pub fn has_same_rows(self, first: &[u8], second: &[u8]) -> bool {
        if first == second {
            return true;
        }
        let [first, second] = [first, second].map(|file| match self {
            #[cfg(feature = "columnar")]
            Self::Parquet => parquet::hashes(file).unwrap_or_default(),
            Self::JsonLines => text_columns::json_hashes(file).unwrap_or_default(),
            Self::Csv { .. } => text_columns::csv_hashes(file),
        });
        let agrees =
            |(name, hash): &(String, RowId)| Some(second.iter().find(|other| other.0 == *name)?.1 == *hash);
        first.iter().filter_map(agrees).reduce(|all, one| all && one).unwrap_or(false)
    }
}

#[cfg(test)]
mod tests {
    use tidemark_core::{DataType, Decimal, EventTime, Value};

    use super::*;

    /// Two rows of the columns that `kept` picks, with `last` in the text of the second.
    fn sample(format: Format, kept: &[usize], last: &str) -> (Vec<Field>, Vec<u8>) {
        let values: [Value<'_>; 6] = [
            Value::Int(-1),
            format!("a,\"\n{last}").into(),
            Decimal::new(150, 2).into(),
            Value::Float(1e300),
            Value::Bool(true),
            EventTime(1).into(),
        ];
        let field =
            |at: &usize| Field::optional(format!("=\"{at}"), values[*at].ty().unwrap_or(DataType::Int));
        let fields = Vec::from_iter(kept.iter().map(field));
        let mut batch = Batch::new(&fields);
        batch.push(EventTime(0), RowId(0), &vec![Value::Null; kept.len()][..]);
        batch.push(EventTime(0), RowId(1), &Vec::from_iter(kept.iter().map(|at| values[*at].clone()))[..]);
        let file = format.encode(&fields, &batch, &[0, 1]).unwrap();
        (fields, file)
    }

    fn formats() -> impl Iterator<Item = Format> {
        let all = [FileFormat::Parquet, FileFormat::JsonLines, FileFormat::Csv { escape_formulas: true }];
        all.into_iter().filter_map(|format| Format::new(format).ok())
    }

    #[test]
    fn a_file_has_the_columns_that_were_foreseen_for_it() {
        let root = tempfile::tempdir().unwrap();
        let folder = tidemark_storage::open(&tidemark_pipeline::Location::Local(root.path().into())).unwrap();
        for format in formats() {
            let (fields, file) = sample(format, &[0, 1, 2, 3, 4, 5], "");
            folder.put("f", file).unwrap();
            let found = format.columns_in(&*folder, &folder.find("f").unwrap().unwrap()).unwrap();
            assert_eq!(found, format.columns_for(&fields), "{}", format.extension());
        }
    }

    #[test]
    fn rows_are_the_same_if_all_the_columns_that_both_files_have_are() {
        for format in formats() {
            let file = sample(format, &[0, 1, 2, 4], "x").1;
            let is_same = |kept: &[usize], last| format.has_same_rows(&file, &sample(format, kept, last).1);
            assert!(is_same(&[5, 4, 2, 1, 0], "x") && is_same(&[0, 1], "x"), "{}", format.extension());
            assert!(!is_same(&[0, 1, 2, 4], "y") && !is_same(&[3, 5], "x"), "{}", format.extension());
            assert!(!format.has_same_rows(b"damaged", &file));
        }
    }
}
