//! Looking at 32 bytes of a record at once, without ever reading past its end.

pub(super) const WIDTH: usize = 32;
pub(super) type Window = [u8; WIDTH];

/// A record that can be read in whole windows: those that pass its end come from a padded copy.
pub(super) struct Padded<'a> {
    record: &'a [u8],
    /// Where the record's last window starts.
    last: usize,
    /// That window, and then zeros.
    tail: [Window; 2],
}

impl<'a> Padded<'a> {
    #[inline(always)]
    pub fn new(record: &'a [u8]) -> Self {
        let mut tail = [[0; WIDTH]; 2];
        match record.last_chunk() {
            Some(window) => tail[0] = *window,
            None => tail[0][..record.len()].copy_from_slice(record),
        }
        Self { record, last: record.len().saturating_sub(WIDTH), tail }
    }

    /// The bytes from `at` on, with zeros for those past the end.
    #[inline(always)]
    pub fn window(&self, at: usize) -> &Window {
        let inside = self.record.as_ptr().wrapping_add(at);
        let padded = self.tail.as_ptr().cast::<u8>().wrapping_add(at.wrapping_sub(self.last).min(WIDTH));
        // SAFETY: before `last`, a window ends inside the record. The other starts at most `WIDTH` bytes
        // into `tail`, which has twice that many.
        unsafe { &*std::hint::select_unpredictable(at < self.last, inside, padded).cast() }
    }
}

/// The two questions that matching a template asks of a window.
pub(super) trait Lanes: Copy {
    /// A bit for each byte that differs, the first byte lowest.
    fn differences(self, left: &Window, right: &Window) -> u32;

    /// How many bytes stand before the first quote, backslash, control character or non-ASCII byte.
    fn plain_run(self, window: &Window) -> usize;
}

/// Eight bytes at a time in ordinary registers, on any processor.
#[derive(Clone, Copy, Debug)]
pub(super) struct Portable;

const ONES: u64 = u64::from_le_bytes([1; 8]);
const HIGH: u64 = ONES * 0x80;

impl Lanes for Portable {
    #[inline(always)]
    fn differences(self, left: &Window, right: &Window) -> u32 {
        let words = left.as_chunks().0.iter().zip(right.as_chunks().0);
        words.rev().fold(0, |bits, (left, right)| {
            let differ = u64::from_le_bytes(*left) ^ u64::from_le_bytes(*right);
            let high = (((differ & !HIGH) + !HIGH) | differ) & HIGH;
            bits << 8 | ((high >> 7).wrapping_mul(0x0102_0408_1020_4080) >> 56) as u32
        })
    }

    #[inline(always)]
    fn plain_run(self, window: &Window) -> usize {
        plain_run(window)
    }
}

/// As [`Lanes::plain_run`], for any length.
#[inline(always)]
pub(super) fn plain_run(bytes: &[u8]) -> usize {
    let (words, rest) = bytes.as_chunks();
    for (index, word) in words.iter().enumerate() {
        let word = u64::from_le_bytes(*word);
        // A borrow can only mark bytes after the first true one, which is all that is asked for.
        let below = |word: u64, limit: u64| word.wrapping_sub(ONES * limit);
        let stops =
            below(word ^ (ONES * 0x22), 1) | below(word ^ (ONES * 0x5c), 1) | below(word, 0x20) | word;
        if stops & HIGH != 0 {
            return index * 8 + (stops & HIGH).trailing_zeros() as usize / 8;
        }
    }
    let plain = |byte: &&u8| matches!(**byte, 0x20..0x80) && !matches!(**byte, b'"' | b'\\');
    words.len() * 8 + rest.iter().take_while(plain).count()
}

#[cfg(target_arch = "x86_64")]
pub(super) use avx2::Avx2;

#[cfg(target_arch = "x86_64")]
mod avx2 {
    use std::arch::x86_64::*;

    use super::{Lanes, Window};

    /// Proof that the processor has AVX2 and the bit instructions that came with it.
    #[derive(Clone, Copy, Debug)]
    pub struct Avx2(());

    impl Avx2 {
        pub fn detect() -> Option<Self> {
            let bits = is_x86_feature_detected!("bmi1") && is_x86_feature_detected!("bmi2");
            (bits && is_x86_feature_detected!("avx2")).then_some(Self(()))
        }
    }

    impl Lanes for Avx2 {
        #[inline(always)]
        fn differences(self, left: &Window, right: &Window) -> u32 {
            // SAFETY: `self` proves AVX2, and each load is of one whole window.
            unsafe {
                let left = _mm256_loadu_si256(left.as_ptr().cast());
                let right = _mm256_loadu_si256(right.as_ptr().cast());
                !(_mm256_movemask_epi8(_mm256_cmpeq_epi8(left, right)) as u32)
            }
        }

        #[inline(always)]
        fn plain_run(self, window: &Window) -> usize {
            // SAFETY: `self` proves AVX2, and the load is of one whole window.
            unsafe {
                let bytes = _mm256_loadu_si256(window.as_ptr().cast());
                let quotes = _mm256_cmpeq_epi8(bytes, _mm256_set1_epi8(b'"' as i8));
                let escapes = _mm256_cmpeq_epi8(bytes, _mm256_set1_epi8(b'\\' as i8));
                // The comparison is signed, so it finds the non-ASCII bytes too.
                let others = _mm256_cmpgt_epi8(_mm256_set1_epi8(0x20), bytes);
                let stops = _mm256_or_si256(_mm256_or_si256(quotes, escapes), others);
                _mm256_movemask_epi8(stops).trailing_zeros() as usize
            }
        }
    }
}
