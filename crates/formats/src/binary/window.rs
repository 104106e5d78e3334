//! Reads a short value together with the bytes before it, in one load and with no branch on its length.

use tidemark_core::Column;

/// Pushes the last `length` of `bytes`, if they are UTF-8.
#[inline(always)]
pub(crate) fn push_text(bytes: &[u8], length: usize, column: &mut Column) -> Option<()> {
    if let (Some(window), 1..=16) = (bytes.last_chunk(), length) {
        let text = u128::from_le_bytes(*window) >> (128 - 8 * length);
        if text & u128::from_le_bytes([0x80; 16]) == 0 {
            // SAFETY: ASCII is UTF-8.
            unsafe { column.push_str_prefix(&text.to_le_bytes(), length) };
            return Some(());
        }
    }
    push_any_text(bytes.get(bytes.len().checked_sub(length)?..)?, column)
}

#[inline(never)]
fn push_any_text(text: &[u8], column: &mut Column) -> Option<()> {
    str::from_utf8(text).ok().map(|text| column.push_str(text))
}

/// The last `length` of `bytes` as big-endian two's complement, if they are one to eight.
#[inline(always)]
pub(crate) fn signed(bytes: &[u8], length: usize) -> Option<i64> {
    let window = i64::from_be_bytes(*bytes.last_chunk().filter(|_| (1..=8).contains(&length))?);
    Some(window << (64 - 8 * length) >> (64 - 8 * length))
}
