//! Parquet, with the logical types that Spark, Arrow and Delta Lake agree on.

use std::sync::Arc;

use arrow_array::cast::AsArray;
use arrow_array::{
    Array, ArrayRef, BooleanArray, Decimal128Array, Float64Array, Int64Array, RecordBatch, StringArray,
    TimestampMicrosecondArray,
};
use arrow_schema::DataType as ArrowType;
use parquet::arrow::arrow_reader::ParquetRecordBatchReaderBuilder;
use parquet::arrow::{ArrowWriter, parquet_to_arrow_schema};
use parquet::basic::Compression;
use parquet::errors::ParquetError;
use parquet::file::metadata::{FooterTail, ParquetMetaDataReader};
use parquet::file::properties::WriterProperties;
use tidemark_core::{Batch, Column, ColumnData, DataType, Field, RowId};
use tidemark_runtime::SinkError;
use tidemark_storage::{Entry, Folder};

use super::columns::{ColumnHashes, FileColumn, add_to_hash};
use super::storage::storage_error;

/// How much of a file's end is fetched at first. The footer of a wider file takes a second request.
const TAIL_BYTES: u64 = 16 << 10;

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
            let decimal = ArrowType::Decimal128(38, scale);
            Arc::new(pick::<_, Decimal128Array>(column, rows, |row| values[row]).with_data_type(decimal))
        }
    }
}

fn type_name(ty: &ArrowType) -> String {
    match ty {
        ArrowType::Utf8 => DataType::String.to_string(),
        ArrowType::Int64 => DataType::Int.to_string(),
        ArrowType::Float64 => DataType::Float.to_string(),
        ArrowType::Boolean => DataType::Bool.to_string(),
        ArrowType::Decimal128(_, scale) => DataType::Decimal(scale.unsigned_abs()).to_string(),
        ArrowType::Timestamp(..) => DataType::Timestamp.to_string(),
        other => other.to_string(),
    }
}

pub fn columns_for(fields: &[Field]) -> Vec<FileColumn> {
    let ty = |field: &Field| type_name(array(&Column::new(field.ty), &[]).data_type());
    fields.iter().map(|field| FileColumn { name: field.name.clone(), ty: Some(ty(field)) }).collect()
}

pub fn columns_in(folder: &dyn Folder, file: &Entry) -> Result<Vec<FileColumn>, SinkError> {
    let tail = |bytes: u64| {
        let range = file.bytes.saturating_sub(bytes)..file.bytes;
        folder.read_range(&file.name, range).map(Option::unwrap_or_default).map_err(storage_error)
    };
    let mut end = tail(TAIL_BYTES)?;
    let Some(last) = end.last_chunk().and_then(|last| FooterTail::try_new(last).ok()) else {
        return Ok(Vec::new());
    };
    let length = last.metadata_length() + parquet::file::FOOTER_SIZE;
    if length > end.len() {
        end = tail(length as u64)?;
    }
    let schema = ParquetMetaDataReader::decode_schema(&end[end.len().saturating_sub(length)..]);
    let Ok(schema) = schema.and_then(|schema| parquet_to_arrow_schema(&schema, None)) else {
        return Ok(Vec::new());
    };
    let column = |field: &arrow_schema::FieldRef| FileColumn {
        name: field.name().clone(),
        ty: Some(type_name(field.data_type())),
    };
    Ok(schema.fields().iter().map(column).collect())
}

pub fn hashes(file: &[u8]) -> Result<ColumnHashes, ParquetError> {
    let builder = ParquetRecordBatchReaderBuilder::try_new(bytes::Bytes::copy_from_slice(file))?;
    let mut hashes: ColumnHashes =
        builder.schema().fields().iter().map(|field| (field.name().clone(), RowId(0))).collect();
    for batch in builder.build()? {
        for ((_, hash), column) in hashes.iter_mut().zip(batch?.columns()) {
            let (data, width) = (column.to_data(), column.data_type().primitive_width());
            for row in 0..column.len() {
                match (column.as_string_opt::<i32>(), column.as_boolean_opt(), width) {
                    _ if column.is_null(row) => *hash = hash.with(0),
                    (Some(texts), ..) => add_to_hash(hash, texts.value(row).as_bytes()),
                    (_, Some(flags), _) => add_to_hash(hash, &[flags.value(row).into()]),
                    (.., Some(width)) => {
                        add_to_hash(hash, &data.buffers()[0][(data.offset() + row) * width..][..width])
                    }
                    _ => return Err(ParquetError::General("Tidemark writes no column of this type".into())),
                }
            }
        }
    }
    Ok(hashes)
}
