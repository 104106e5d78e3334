//! Parquet, with the logical types that Spark, Arrow and Delta Lake agree on.

use std::sync::Arc;

use arrow_array::{
    ArrayRef, BooleanArray, Decimal128Array, Float64Array, Int64Array, RecordBatch, StringArray,
    TimestampMicrosecondArray,
};
use parquet::arrow::ArrowWriter;
use parquet::basic::Compression;
use parquet::errors::ParquetError;
use parquet::file::properties::WriterProperties;
use tidemark_core::{Batch, Column, ColumnData, DataType, Field};
use tidemark_runtime::SinkError;

pub fn encode(fields: &[Field], batch: &Batch, rows: &[usize]) -> Result<Vec<u8>, SinkError> {
    write(fields, batch, rows)
        .map_err(|error| SinkError::Fatal(format!("cannot make a Parquet file: {error}")))
}

fn write(fields: &[Field], batch: &Batch, rows: &[usize]) -> Result<Vec<u8>, ParquetError> {
    let columns = fields
        .iter()
        .zip(&batch.columns)
        .map(|(field, column)| (&field.name, array(column, rows), field.nullable));
    let table = RecordBatch::try_from_iter_with_nullable(columns)?;
    let properties = WriterProperties::builder().set_compression(Compression::SNAPPY).build();
    let mut writer = ArrowWriter::try_new(Vec::new(), table.schema(), Some(properties))?;
    writer.write(&table)?;
    writer.into_inner()
}

fn array(column: &Column, rows: &[usize]) -> ArrayRef {
    fn pick<T, A: FromIterator<Option<T>>>(column: &Column, rows: &[usize], value: impl Fn(usize) -> T) -> A {
        rows.iter().map(|&row| (!column.is_null(row)).then(|| value(row))).collect()
    }
    match (column.data(), column.ty()) {
        (ColumnData::Text { .. }, _) => Arc::new(pick::<_, StringArray>(column, rows, |row| column.str(row))),
        (ColumnData::Int(values), DataType::Timestamp) => Arc::new(
            pick::<_, TimestampMicrosecondArray>(column, rows, |row| values[row]).with_timezone("UTC"),
        ),
        (ColumnData::Int(values), _) => Arc::new(pick::<_, Int64Array>(column, rows, |row| values[row])),
        (ColumnData::Float(values), _) => Arc::new(pick::<_, Float64Array>(column, rows, |row| values[row])),
        (ColumnData::Bool(values), _) => Arc::new(pick::<_, BooleanArray>(column, rows, |row| values[row])),
        (ColumnData::Decimal(values), ty) => {
            let scale = if let DataType::Decimal(scale) = ty { scale as i8 } else { 0 };
            let decimal = arrow_schema::DataType::Decimal128(38, scale);
            Arc::new(pick::<_, Decimal128Array>(column, rows, |row| values[row]).with_data_type(decimal))
        }
    }
}
