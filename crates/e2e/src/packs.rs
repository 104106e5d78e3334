//! Reads a packed record by the format's description, with none of Tidemark's code.

use serde_json::{Map, Value};

const MARK_AND_FORMAT: [u8; 2] = [0xf9, 1];

struct Bytes<'a>(&'a [u8]);

impl<'a> Bytes<'a> {
    fn take(&mut self, length: usize) -> &'a [u8] {
        self.0.split_off(..length).expect("a whole pack")
    }

    fn number(&mut self) -> u64 {
        let length = self.0.iter().position(|byte| *byte < 0x80).expect("a whole number") + 1;
        self.take(length).iter().rev().fold(0, |number, byte| number << 7 | u64::from(byte & 0x7f))
    }

    fn signed(&mut self) -> i64 {
        let folded = self.number();
        (folded >> 1) as i64 ^ -((folded & 1) as i64)
    }

    fn deltas(&mut self, rows: usize) -> Vec<i64> {
        let mut sum = 0_i64;
        let next = |_| {
            sum = sum.wrapping_add(self.signed());
            sum
        };
        (0..rows).map(next).collect()
    }

    fn sized(&mut self) -> &'a [u8] {
        let length = self.number() as usize;
        self.take(length)
    }

    fn column(&mut self, kind: u64, rows: usize) -> Vec<Value> {
        let text = |bytes| std::str::from_utf8(bytes).expect("UTF-8");
        match kind {
            0 | 5 => {
                let mut all = Self(self.sized());
                let texts = (0..rows).map(|_| text(all.take(self.number() as usize)));
                texts
                    .map(|text| if kind == 0 { text.into() } else { text.parse().unwrap_or_default() })
                    .collect()
            }
            1 => self.deltas(rows).into_iter().map(Value::from).collect(),
            2 => (0..rows)
                .map(|_| f64::from_le_bytes(self.take(8).try_into().expect("a float")).into())
                .collect(),
            3 => self.take(rows).iter().map(|flag| (*flag != 0).into()).collect(),
            4 => {
                let time =
                    |micros| jiff::Timestamp::from_microsecond(micros).expect("a time").to_string().into();
                self.deltas(rows).into_iter().map(time).collect()
            }
            _ => {
                let decimal = |_| {
                    let units = self.signed();
                    assert_eq!(self.number(), 0, "the tests' decimals fit in 64 bits");
                    (units as f64 / 10_f64.powi(kind as i32 - 6)).into()
                };
                (0..rows).map(decimal).collect()
            }
        }
    }
}

/// Each row as a JSON object. `None` for a record that is not packed.
pub fn rows(record: &[u8]) -> Option<Vec<Value>> {
    let mut bytes = Bytes(record.strip_prefix(&MARK_AND_FORMAT)?);
    let _oldest_source_time = bytes.take(8);
    let count = bytes.number() as usize;
    let _times_and_halves_of_ids = bytes.deltas(3 * count);
    let mut rows = vec![Map::new(); count];
    while !bytes.0.is_empty() {
        let (name, kind) = (String::from_utf8_lossy(bytes.sized()), bytes.number());
        let nulls = if bytes.take(1) == [1] { bytes.take(count) } else { &[] };
        for (index, value) in bytes.column(kind, count).into_iter().enumerate() {
            rows[index]
                .insert(name.to_string(), if nulls.get(index) == Some(&1) { Value::Null } else { value });
        }
    }
    Some(rows.into_iter().map(Value::Object).collect())
}
