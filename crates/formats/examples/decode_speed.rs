//! Times the decoder on ad events: `decode_speed FILE.jsonl [portable]`.

use std::time::{Duration, Instant};

use tidemark_core::{Batch, DataType, Field, ReadSpec, Schema};
use tidemark_formats::JsonDecoder;

const PASSES: usize = 20;
const BATCH_ROWS: usize = 2000;

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let text = std::fs::read_to_string(std::env::args().nth(1).ok_or("name a file of ad events")?)?;
    let records: Vec<_> = text.lines().collect();
    let schema = Schema(vec![
        Field::required("timestamp", DataType::Timestamp),
        Field::required("event_type", DataType::String),
        Field::required("country", DataType::String),
        Field::required("ad_format", DataType::String),
        Field::required("revenue", DataType::Decimal(6)),
    ]);
    let mut decoder = JsonDecoder::new(&ReadSpec::plain(&schema), &[0, 1, 2, 3, 4]);
    if std::env::args().nth(2).is_some() {
        decoder = decoder.portable();
    }
    let mut batch = Batch::new(&schema);
    let mut total = Duration::ZERO;
    for records in records.chunks(BATCH_ROWS * 2) {
        // The best pass of each slice leaves out the time that other processes took.
        let mut best = Duration::MAX;
        for _ in 0..PASSES {
            let start = Instant::now();
            for records in records.chunks(BATCH_ROWS) {
                batch.clear();
                for record in records {
                    decoder.decode(record.as_bytes(), &mut batch.columns)?;
                }
            }
            best = best.min(start.elapsed());
        }
        total += best;
    }
    let each = |amount: f64| amount / records.len() as f64;
    println!("{:.1} ns a record of {:.0} bytes", each(total.as_nanos() as f64), each(text.len() as f64));
    Ok(())
}
