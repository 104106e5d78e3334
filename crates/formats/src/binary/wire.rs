//! Varints and lengths. No length or count in a record is trusted.

use crate::json::MAX_DEPTH;

/// Why bytes are not a record of their schema.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum Malformed {
    #[error("it ends too soon, or a length in it is too great")]
    Short,
    #[error("a number in it has more than 10 bytes")]
    Varint,
    #[error("bytes are left over at its end")]
    Long,
    #[error("it is nested more than {MAX_DEPTH} deep")]
    Depth,
    #[error("it claims far more values than it has bytes")]
    Work,
    #[error("it would take more than {} MiB as JSON", Work::MAX_JSON_BYTES >> 20)]
    Size,
    #[error("{0}")]
    Other(&'static str),
}

#[derive(Clone, Copy)]
pub(crate) struct Wire<'a>(pub &'a [u8]);

impl<'a> Wire<'a> {
    #[inline(always)]
    pub fn take(&mut self, length: usize) -> Result<&'a [u8], Malformed> {
        self.0.split_off(..length).ok_or(Malformed::Short)
    }

    #[inline(always)]
    pub fn array<const N: usize>(&mut self) -> Result<[u8; N], Malformed> {
        let (array, rest) = self.0.split_first_chunk().ok_or(Malformed::Short)?;
        self.0 = rest;
        Ok(*array)
    }

    #[inline(always)]
    pub fn varint(&mut self) -> Result<u64, Malformed> {
        if let [byte @ 0..=0x7f, rest @ ..] = self.0 {
            self.0 = rest;
            return Ok((*byte).into());
        }
        if let Some(window) = self.0.first_chunk().map(|bytes| u64::from_le_bytes(*bytes))
            && let ends @ 1.. = !window & 0x8080_8080_8080_8080
        {
            self.0 = &self.0[ends.trailing_zeros() as usize / 8 + 1..];
            // Closes the gaps between groups of 7 bits, then between those of 14, and of 28.
            let bits = window & (ends ^ (ends - 1));
            let bits = bits & 0x007f_007f_007f_007f | (bits & 0x7f00_7f00_7f00_7f00) >> 1;
            let bits = bits & 0x0000_3fff_0000_3fff | (bits & 0x3fff_0000_3fff_0000) >> 2;
            return Ok(bits & 0x0fff_ffff | (bits >> 32) << 28);
        }
        let mut value = 0;
        for (index, byte) in self.0.iter().take(10).enumerate() {
            value |= u64::from(byte & 0x7f) << (7 * index);
            if *byte < 0x80 {
                self.0 = &self.0[index + 1..];
                return Ok(value);
            }
        }
        Err(if self.0.len() < 10 { Malformed::Short } else { Malformed::Varint })
    }

    #[inline(always)]
    pub fn zigzag(&mut self) -> Result<i64, Malformed> {
        self.varint().map(Self::unzigzag)
    }

    #[inline(always)]
    pub fn unzigzag(number: u64) -> i64 {
        (number >> 1) as i64 ^ -((number & 1) as i64)
    }

    /// Avro's bytes: a zigzag length, and that many.
    #[inline(always)]
    pub fn sized(&mut self) -> Result<&'a [u8], Malformed> {
        let length = self.zigzag()?;
        self.take(length as usize)
    }

    pub fn end(&self) -> Result<(), Malformed> {
        if self.0.is_empty() { Ok(()) } else { Err(Malformed::Long) }
    }
}

/// How many more values a record may have. A value can take no bytes, so a few bytes could claim any number.
pub(crate) struct Work(usize);

impl Work {
    pub const MAX_JSON_BYTES: usize = 16 << 20;

    #[inline]
    pub fn of(record: &[u8]) -> Self {
        Self(10_000 + 64 * record.len())
    }

    #[inline]
    pub fn spend(&mut self, values: usize, depth: usize) -> Result<(), Malformed> {
        self.0 = self.0.checked_sub(values).ok_or(Malformed::Work)?;
        if depth > MAX_DEPTH { Err(Malformed::Depth) } else { Ok(()) }
    }

    pub fn check_size(json: &[u8]) -> Result<(), Malformed> {
        if json.len() > Self::MAX_JSON_BYTES { Err(Malformed::Size) } else { Ok(()) }
    }
}

pub(crate) fn put_varint(mut number: u64, out: &mut Vec<u8>) {
    while number >= 0x80 {
        out.push(number as u8 | 0x80);
        number >>= 7;
    }
    out.push(number as u8);
}

pub(crate) fn put_zigzag(number: i64, out: &mut Vec<u8>) {
    put_varint((number << 1 ^ number >> 63) as u64, out);
}

/// Avro's bytes.
pub(crate) fn put_bytes(bytes: &[u8], out: &mut Vec<u8>) {
    put_zigzag(bytes.len() as i64, out);
    out.extend_from_slice(bytes);
}

/// Two's complement without the leading bytes that only repeat its sign.
pub(crate) fn shortest(mut bytes: &[u8]) -> &[u8] {
    while let [0, 0..=0x7f, ..] | [0xff, 0x80..=0xff, ..] = bytes {
        bytes = &bytes[1..];
    }
    bytes
}
