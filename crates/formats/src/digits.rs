//! Eight ASCII digits at a time, in one little-endian word.

pub(crate) const ZEROS: u64 = u64::from_le_bytes(*b"00000000");

/// The eight bytes from `at` on, or zero if there are fewer.
#[inline(always)]
pub(crate) fn word(text: &[u8], at: usize) -> u64 {
    text[at..].first_chunk().map_or(0, |bytes| u64::from_le_bytes(*bytes))
}

/// Whether any byte of `values` is above the same byte of `limits`.
#[inline(always)]
pub(crate) fn exceeds(values: u64, limits: [u8; 8]) -> bool {
    let headroom = u64::from_le_bytes([0x7f; 8]) - u64::from_le_bytes(limits);
    (values | values.wrapping_add(headroom)) & u64::from_le_bytes([0x80; 8]) != 0
}

/// The number whose digits are these bytes, if each is from 0 to 9.
#[inline(always)]
pub(crate) fn eight(digits: u64) -> Option<u64> {
    let pairs = (digits.wrapping_mul(1 + (10 << 8)) >> 8) & 0x00ff_00ff_00ff_00ff;
    let fours = (pairs.wrapping_mul(1 + (100 << 16)) >> 16) & 0x0000_ffff_0000_ffff;
    (!exceeds(digits, [9; 8])).then_some(fours.wrapping_mul(1 + (10_000 << 32)) >> 32)
}
