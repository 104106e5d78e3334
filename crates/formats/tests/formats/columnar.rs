use std::sync::Arc;

use arrow_array::types::Int32Type;
use arrow_array::*;
use jiff::tz::TimeZone;

use crate::files::read;
use crate::spec;

fn parquet(batch: &RecordBatch) -> Vec<u8> {
    let mut writer = parquet::arrow::ArrowWriter::try_new(Vec::new(), batch.schema(), None).unwrap();
    writer.write(batch).unwrap();
    writer.into_inner().unwrap()
}

fn orc(batch: &RecordBatch) -> Vec<u8> {
    let mut bytes = Vec::new();
    let mut writer = orc_rust::ArrowWriterBuilder::new(&mut bytes, batch.schema()).try_build().unwrap();
    writer.write(batch).unwrap();
    writer.close().unwrap();
    bytes
}

#[test]
fn parquet_types_become_fields() {
    let inner: ArrayRef = Arc::new(Int64Array::from(vec![7, 8]));
    let columns: [(&str, ArrayRef); 7] = [
        ("at", Arc::new(TimestampMillisecondArray::from(vec![1_745_159_575_123; 2]).with_timezone_utc())),
        ("local", Arc::new(TimestampNanosecondArray::from(vec![Some(1_745_159_575_000_001_999), None]))),
        ("Revenue", Arc::new(Decimal128Array::from(vec![-165, 1]).with_precision_and_scale(20, 4).unwrap())),
        ("price", Arc::new(Float32Array::from(vec![0.1, f32::NAN]))),
        ("country", Arc::new(DictionaryArray::<Int32Type>::from_iter(["KR", "US"]))),
        ("meta", Arc::new(StructArray::try_from(vec![("id", inner)]).unwrap())),
        ("tags", Arc::new(ListArray::from_iter_primitive::<Int32Type, _, _>([Some([Some(1), None]), None]))),
    ];
    let mut spec = spec(
        "at timestamp; local timestamp?; revenue decimal(6); price decimal(2); country string; id int from=meta.id; tags json?",
    );
    spec.timezone = TimeZone::get("Asia/Seoul").unwrap();
    let expected = [
        r#"{"at":"2025-04-20T14:32:55.123Z","local":"2025-04-20T05:32:55.000001Z","revenue":-0.016500,"price":0.10,"country":"KR","id":7,"tags":[1,null]}"#,
        r#"2: field `price`: "NaN" is not a number"#,
    ];
    assert_eq!(read("-", parquet(&RecordBatch::try_from_iter(columns).unwrap()), &spec).unwrap(), expected);
}

#[test]
fn every_row_comes_once_and_half_a_file_is_an_error() {
    let columns: [(&str, ArrayRef); 2] = [
        ("n", Arc::new(Int64Array::from_iter_values(0..3000))),
        ("wide", Arc::new(StringArray::from(vec!["x".repeat(400); 3000]))),
    ];
    let batch = RecordBatch::try_from_iter(columns).unwrap();
    let expected: Vec<_> = (0..3000).map(|n| format!(r#"{{"n":{n}}}"#)).collect();
    for bytes in [parquet(&batch), orc(&batch)] {
        assert!(
            read("-", &bytes[..bytes.len() / 2], &spec("n int"))
                .unwrap_err()
                .contains("damaged or unfinished")
        );
        assert_eq!(read("-", bytes, &spec("n int")).unwrap(), expected);
    }
}
