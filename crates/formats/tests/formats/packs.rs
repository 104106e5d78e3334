//! Packed rows, held against the same rows as JSON.

use rand::rngs::Xoshiro256PlusPlus as Random;
use rand::{RngExt, SeedableRng};
use tidemark_core::codec::Reader;
use tidemark_core::{Batch, DataType, Decimal, EventTime, Field, ReadSpec, RowId, Schema, Value};
use tidemark_formats::{JsonDecoder, JsonEncoder, Pack};

use crate::spec;

const FIELDS: &str = "s string?; i int?; f float?; b bool?; d decimal(6)?; t timestamp?; j json?";

fn value(ty: DataType, random: &mut Random) -> Value<'static> {
    let (number, pick) = (random.random::<i64>() >> random.random_range(0..64), random.random_range(0..40));
    match ty {
        _ if pick == 0 => Value::Null,
        DataType::String => ["", " ", "né", "\"\n\u{0}", "😀 null"][pick % 5].into(),
        DataType::Int => [i64::MIN, i64::MAX, number][pick.min(3) - 1].into(),
        DataType::Float => Value::Float([f64::NAN, -0.0, 1e-320, number as f64 / 7.0][pick.min(4) - 1]),
        DataType::Bool => (number < 0).into(),
        DataType::Decimal(scale) => {
            Decimal::new(if pick == 1 { -Decimal::MAX_UNITS } else { number.into() }, scale).into()
        }
        // The first is in the year 2603.
        DataType::Timestamp => EventTime(if pick == 1 { 2 * 10_i64.pow(16) } else { number >> 13 }).into(),
        DataType::Json => Value::Json(["null", "[1,{}]"][pick % 2].into()),
    }
}

fn batch(schema: &Schema, random: &mut Random) -> Batch {
    let mut batch = Batch::new(schema);
    for _ in 0..random.random_range(1..20) {
        let row = Vec::from_iter(schema.iter().map(|field| value(field.ty, random)));
        batch.push(EventTime(random.random()), RowId(random.random()), &row[..]);
    }
    batch
}

fn packed(schema: &Schema, batch: &Batch, first: usize) -> Vec<u8> {
    let mut bytes = Vec::new();
    Pack::write(schema, batch, first..batch.len(), &mut bytes);
    bytes
}

fn json(schema: &Schema, batch: &Batch, first: usize) -> Vec<String> {
    let line = |row| {
        let mut line = Vec::new();
        JsonEncoder::new(schema).encode(batch, row, &mut line);
        String::from_utf8(line).unwrap()
    };
    (first..batch.len()).map(line).collect()
}

#[test]
fn rows_come_back_and_a_column_is_handed_out_only_if_json_would_give_the_same() {
    let (schema, mut handed_out, mut held_back) = (spec(FIELDS).schema(), 0, 0);
    for seed in 0..500 {
        let mut random = Random::seed_from_u64(seed);
        let batch = batch(&schema, &mut random);
        let first = random.random_range(0..batch.len());
        let pack = Pack::read(Reader::new(&packed(&schema, &batch, first))).unwrap();
        let lines = json(&schema, &batch, first);
        assert_eq!(json(&pack.schema, &pack.batch, 0), lines, "seed {seed}");
        assert_eq!(
            (&pack.batch.times[..], &pack.batch.ids[..]),
            (&batch.times[first..], &batch.ids[first..])
        );

        for (named, typed) in schema.iter().flat_map(|named| schema.iter().map(move |typed| (named, typed))) {
            let field = Field { name: named.name.clone(), ty: typed.ty, nullable: random.random() };
            let Some(column) = pack.column(&field) else {
                held_back += usize::from(named == typed);
                continue;
            };
            let wanted = Schema(vec![field]);
            let (mut decoder, mut decoded) =
                (JsonDecoder::new(&ReadSpec::plain(&wanted), &[0]), Batch::new(&wanted));
            lines.iter().for_each(|line| decoder.decode(line.as_bytes(), &mut decoded.columns).unwrap());
            assert!(
                (0..lines.len()).all(|row| column.get(row) == decoded.columns[0].get(row)),
                "seed {seed}"
            );
            handed_out += 1;
        }
    }
    assert!(handed_out > 2000 && held_back > 600, "{handed_out} and {held_back}");
}

#[test]
fn a_damaged_pack_is_refused_or_has_whole_rows() {
    let (schema, mut refused) = (spec(FIELDS).schema(), 0);
    for seed in 0..3000 {
        let mut random = Random::seed_from_u64(seed);
        let mut bytes = packed(&schema, &batch(&schema, &mut random), 0);
        let at = random.random_range(0..bytes.len());
        if seed % 2 == 0 {
            bytes.truncate(at)
        } else {
            bytes[at] = random.random()
        }
        match Pack::read(Reader::new(&bytes)) {
            Ok(pack) => assert_eq!(json(&pack.schema, &pack.batch, 0).len(), pack.batch.ids.len()),
            Err(_) => refused += 1,
        }
    }
    assert!(refused > 1500);
}

/// Users' topics hold this spelling. Never change these bytes.
#[test]
fn the_stored_spelling_opens() {
    let parts: [&[u8]; 8] = [
        &[2, 10, 3, 2, 0, 14, 2],
        b"\x01s\x00\x01\x00\x01\x03n\xc3\xa9\x03\x00",
        &[1, b'i', 1, 0, 1, 6],
        &[1, b'f', 2, 0, 0, 0, 0, 0, 0, 0, 0xf8, 0x3f, 0, 0, 0, 0, 0, 0, 0, 0],
        &[1, b'b', 3, 0, 1, 0],
        &[1, b't', 4, 0, 0, 2],
        b"\x01j\x05\x00\x03[]1\x02\x01",
        &[1, b'd', 8, 0, 3, 0, 200, 1, 0],
    ];
    let pack = Pack::read(Reader::new(&parts.concat())).unwrap();
    assert_eq!(pack.batch.times, [EventTime(5), EventTime(3)]);
    assert_eq!(pack.batch.ids, [RowId(1 << 64 | 7), RowId(1 << 64 | 8)]);
    let rows = [
        r#"{"s":"né","i":-1,"f":1.5,"b":true,"t":"1970-01-01T00:00:00.000Z","j":[],"d":-0.02}"#,
        r#"{"s":null,"i":2,"f":0.0,"b":false,"t":"1970-01-01T00:00:00.000001Z","j":1,"d":1.00}"#,
    ];
    assert_eq!(json(&pack.schema, &pack.batch, 0), rows);
}
