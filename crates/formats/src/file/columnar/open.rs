//! Opens a Parquet or an ORC file so that each time keeps its meaning and its whole range.

use std::error::Error;
use std::sync::Arc;

use arrow_array::RecordBatchReader;
use arrow_schema::{DataType, FieldRef, Fields, Schema, TimeUnit};
use jiff::tz::TimeZone;
use parquet::arrow::arrow_reader::{
    ArrowReaderMetadata, ArrowReaderOptions, ParquetRecordBatchReaderBuilder,
};
use parquet::basic::Type;

const BATCH_ROWS: usize = 1024;
/// Spark puts this key into the metadata of each file that it writes.
const SPARK_VERSION: &str = "org.apache.spark.version";

pub(super) struct Opened {
    pub batches: Box<dyn RecordBatchReader + Send>,
    /// What the columns mean.
    pub fields: Fields,
    /// How many rows the file says that it has.
    pub rows: u64,
    /// The zone of the times that name none, if the file tells it.
    pub zone: Option<TimeZone>,
}

pub(super) fn parquet(
    file: impl parquet::file::reader::ChunkReader + 'static,
) -> Result<Opened, Box<dyn Error>> {
    // Parquet's own types are few; a writer's Arrow schema would bring in many more.
    let options = ArrowReaderOptions::new().with_skip_arrow_metadata(true);
    let mut metadata = ArrowReaderMetadata::load(&file, options.clone())?;
    let is_int96 = Vec::from_iter(
        metadata.parquet_schema().columns().iter().map(|it| it.physical_type() == Type::INT96),
    );
    if is_int96.contains(&true) {
        // INT96 is an instant. Left alone it would be read as local nanoseconds, which wrap after 2262.
        let (instant, mut is_int96) =
            (DataType::Timestamp(TimeUnit::Microsecond, Some("UTC".into())), is_int96.iter());
        let fields = retype_all(metadata.schema().fields(), &mut |ty| {
            (is_int96.next() == Some(&true) && *ty != DataType::Null).then(|| instant.clone())
        });
        let options = options.with_schema(Arc::new(Schema::new(fields)));
        metadata = ArrowReaderMetadata::try_new(Arc::clone(metadata.metadata()), options)?;
    }
    let fields = metadata.schema().fields().clone();
    let rows =
        metadata.metadata().row_groups().iter().map(|group| group.num_rows()).sum::<i64>().try_into()?;
    let builder = ParquetRecordBatchReaderBuilder::new_with_metadata(file, metadata);
    Ok(Opened { batches: Box::new(builder.with_batch_size(BATCH_ROWS).build()?), fields, rows, zone: None })
}

pub(super) fn orc(
    mut file: impl orc_rust::reader::ChunkReader + Send + 'static,
) -> Result<Opened, Box<dyn Error>> {
    let zone = spark_zone(&mut file)?;
    let builder = orc_rust::ArrowReaderBuilder::try_new(file)?;
    let (fields, rows) = (builder.schema().fields().clone(), builder.file_metadata().number_of_rows());
    // As nanoseconds one time after 2262 fails the file, and as microseconds one with finer digits does.
    let as_decimals = retype_all(&fields, &mut |ty| {
        matches!(ty, DataType::Timestamp(..)).then_some(DataType::Decimal128(38, 9))
    });
    let builder = builder.with_schema(Arc::new(Schema::new(as_decimals)));
    Ok(Opened { batches: Box::new(builder.with_batch_size(BATCH_ROWS).build()), fields, rows, zone })
}

/// ORC's `timestamp` is a local time, but Spark stores instants in it, by the clock of the zone that it ran in.
fn spark_zone(file: &mut impl orc_rust::reader::ChunkReader) -> Result<Option<TimeZone>, Box<dyn Error>> {
    let metadata = orc_rust::reader::metadata::read_metadata(file)?;
    let is_sparks = metadata.user_custom_metadata().contains_key(SPARK_VERSION);
    let Some(first) = metadata.stripe_metadatas().first().filter(|_| is_sparks) else { return Ok(None) };
    let no_columns = orc_rust::projection::ProjectionMask::roots(metadata.root_data_type(), []);
    let no_columns = metadata.root_data_type().project(&no_columns);
    let stripe = orc_rust::stripe::Stripe::new(file, &metadata, &no_columns, first)?;
    Ok(stripe.writer_tz().map(|zone| TimeZone::get(zone.name())).transpose()?)
}

/// Gives the type that a column is to have instead, if any.
type NewType<'a> = &'a mut dyn FnMut(&DataType) -> Option<DataType>;

/// Asks `new_type` about each column that is not made of others, in the order that files have them.
fn retype_all(fields: &Fields, new_type: NewType<'_>) -> Fields {
    fields.iter().map(|field| retype(field, new_type)).collect()
}

fn retype(field: &FieldRef, new_type: NewType<'_>) -> FieldRef {
    let ty = match field.data_type() {
        DataType::Struct(fields) => DataType::Struct(retype_all(fields, new_type)),
        DataType::List(item) => DataType::List(retype(item, new_type)),
        DataType::Map(entry, is_sorted) => DataType::Map(retype(entry, new_type), *is_sorted),
        other => new_type(other).unwrap_or_else(|| other.clone()),
    };
    Arc::new(field.as_ref().clone().with_data_type(ty))
}
