//! Any value of a known type as a 128-bit fingerprint, so that comparing and hashing it takes a few
//! instructions.
//!
//! Numbers and texts of up to 15 bytes are held whole. A longer text is held as 120 bits of its hash. Zero is
//! null. Saved distinct counts hold fingerprints, so their encoding never changes.

use std::ops::Range;

use tidemark_core::codec::{Put, Reader};
use tidemark_core::{Column, ColumnData, Fault, Value};
use xxhash_rust::xxh3::xxh3_128;

const SHORT: usize = 15;

pub fn of_value(value: &Value<'_>) -> u128 {
    match value {
        Value::Null => 0,
        Value::Str(text) | Value::Json(text) => of_text(text.as_bytes()),
        Value::Int(number) => of_number((*number).into()),
        Value::Timestamp(time) => of_number(time.0.into()),
        Value::Decimal(number) => of_number(number.units),
        Value::Bool(flag) => of_number((*flag).into()),
        // Adding zero turns -0.0 into 0.0.
        Value::Float(number) => of_number((number + 0.0).to_bits().into()),
    }
}

/// Writes the fingerprint of each of the column's `rows`.
#[inline]
pub fn of_column<'a>(column: &Column, rows: Range<usize>, fingerprints: impl Iterator<Item = &'a mut u128>) {
    match column.data() {
        ColumnData::Text { ends, text } => {
            let text = text.as_bytes();
            let mut start = rows.start.checked_sub(1).map_or(0, |before| ends[before]);
            for ((fingerprint, &end), row) in fingerprints.zip(&ends[rows.clone()]).zip(rows) {
                let length = end - start;
                *fingerprint = match text[start..].first_chunk() {
                    _ if length == 0 && column.is_null(row) => 0,
                    // One load and a mask, where copying the bytes would be a call.
                    Some(bytes) if length <= SHORT => {
                        short(u128::from_le_bytes(*bytes) & MASKS[length], length)
                    }
                    _ => of_text(&text[start..end]),
                };
                start = end;
            }
        }
        _ => fingerprints.zip(rows).for_each(|(fingerprint, row)| *fingerprint = of_value(&column.get(row))),
    }
}

const MASKS: [u128; SHORT + 1] = {
    let (mut masks, mut length) = ([0; SHORT + 1], 0);
    while length <= SHORT {
        masks[length] = (1 << (8 * length)) - 1;
        length += 1;
    }
    masks
};

fn of_text(text: &[u8]) -> u128 {
    if text.len() > SHORT {
        return xxh3_128(text) | 0xff;
    }
    let mut bytes = [0; 16];
    bytes[..text.len()].copy_from_slice(text);
    short(u128::from_le_bytes(bytes), text.len())
}

#[inline]
fn short(bytes: u128, length: usize) -> u128 {
    bytes << 8 | (length as u128 + 1)
}

#[inline]
fn of_number(number: i128) -> u128 {
    ((number << 1 ^ number >> 127) as u128).wrapping_add(1)
}

pub fn write(fingerprint: u128, out: &mut Vec<u8>) {
    out.put_bytes(&fingerprint.to_le_bytes()[..16 - fingerprint.leading_zeros() as usize / 8]);
}

pub fn read(reader: &mut Reader<'_>) -> Result<u128, Fault> {
    let (written, mut bytes) = (reader.bytes()?, [0; 16]);
    bytes.get_mut(..written.len()).ok_or(Fault::Damaged("a word is too long"))?.copy_from_slice(written);
    Ok(u128::from_le_bytes(bytes))
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use tidemark_core::DataType;

    use super::*;

    #[test]
    fn each_text_has_its_own_fingerprint_wherever_it_lies_in_a_column() {
        let mut column = Column::new(DataType::String);
        column.push_null();
        for length in (1..20).rev() {
            column.push_str(&"a".repeat(length));
            column.push_str(&"\0".repeat(length));
        }
        column.push_str("");
        let mut fingerprints = vec![0; column.len()];
        of_column(&column, 0..column.len(), fingerprints.iter_mut());
        assert!(
            fingerprints
                .iter()
                .enumerate()
                .all(|(row, fingerprint)| *fingerprint == of_value(&column.get(row)))
        );
        assert_eq!(fingerprints.iter().collect::<HashSet<_>>().len(), column.len());
    }
}
