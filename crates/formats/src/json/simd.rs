//! Looking at 32 bytes of a record at once, without ever reading past its end.

use std::marker::PhantomData;

pub(super) const WIDTH: usize = 32;
pub(super) type Window = [u8; WIDTH];

/// Room for a copy of a record's last window, and the zeros after it.
#[derive(Clone, Debug, Default)]
#[repr(align(64))]
pub(super) struct Tail([Window; 2]);

/// A record that can be read in whole windows: those that pass its end come from a padded copy.
#[derive(Clone, Copy)]
pub(super) struct Padded<'a> {
    pub bytes: &'a [u8],
    /// Where the record's last window starts.
    last: usize,
    /// Where the tail would start if it held the whole record.
    origin: *const u8,
    tail: PhantomData<&'a Tail>,
}

impl<'a> Padded<'a> {
    #[inline(always)]
    pub fn new(bytes: &'a [u8], tail: &'a mut Tail) -> Self {
        match bytes.last_chunk() {
            Some(window) => tail.0[0] = *window,
            None => tail.0[0] = std::array::from_fn(|at| bytes.get(at).copied().unwrap_or(0)),
        }
        let last = bytes.len().saturating_sub(WIDTH);
        Self { bytes, last, origin: tail.0.as_ptr().cast::<u8>().wrapping_sub(last), tail: PhantomData }
    }

    /// The bytes from `at` on, with zeros for those past the end.
    #[inline(always)]
    pub fn window(&self, at: usize) -> &'a Window {
        assert!(at <= self.bytes.len());
        let origin = std::hint::select_unpredictable(at < self.last, self.bytes.as_ptr(), self.origin);
        // SAFETY: before `last`, a window ends inside the record. From there to the record's end it
        // starts at most `WIDTH` bytes into the tail, which has twice that many.
        unsafe { &*origin.wrapping_add(at).cast() }
    }
}

/// What each byte of a window must be: one exact byte, or any that is not among [`Simd::stops`].
///
/// Both are one test, that `byte ^ flip` is at least `least` as signed numbers. It cannot exclude
/// the backslash, which is looked for on its own and so is never a match.
#[derive(Clone, Debug, Default)]
pub(super) struct Pattern {
    flip: Window,
    least: [i8; WIDTH],
}

impl Pattern {
    pub fn set(&mut self, at: usize, exact: Option<u8>) {
        (self.flip[at], self.least[at]) = exact.map_or((PLAIN_FLIP, PLAIN_LEAST), |byte| (byte ^ 0x7f, 0x7f));
    }
}

/// Flipping this bit puts the quote next to the control characters.
const PLAIN_FLIP: u8 = 2;
const PLAIN_LEAST: i8 = 0x21;

/// The vector operations that matching a template needs. Each answer has a bit for a byte, the first lowest.
pub(super) trait Simd: Copy {
    fn mismatches(self, window: &Window, pattern: &Pattern) -> u32;

    /// Quotes, backslashes, control characters and bytes that are not ASCII.
    fn stops(self, window: &Window) -> u32;

    fn non_digits(self, window: &Window) -> u32;
}

/// Byte by byte as written, which the compiler turns into the vectors that every such processor has.
#[derive(Clone, Copy, Debug)]
pub(super) struct Portable;

#[inline(always)]
fn bits(test: impl Fn(usize) -> bool) -> u32 {
    let mut flags = [0; WIDTH];
    for (at, flag) in flags.iter_mut().enumerate() {
        *flag = u8::from(test(at));
    }
    // Without `black_box`, the optimiser turns this back into a loop over single bytes.
    let words = std::hint::black_box(&flags).as_chunks().0;
    let gather =
        |word: &[u8; 8]| (u64::from_le_bytes(*word).wrapping_mul(0x0102_0408_1020_4080) >> 56) as u32;
    words.iter().rev().fold(0, |bits, word| bits << 8 | gather(word))
}

#[inline(always)]
fn is_stop(byte: u8) -> bool {
    ((byte as i8) < 0x20) | (byte == b'"') | (byte == b'\\')
}

impl Simd for Portable {
    #[inline(always)]
    fn mismatches(self, window: &Window, pattern: &Pattern) -> u32 {
        bits(|at| (((window[at] ^ pattern.flip[at]) as i8) < pattern.least[at]) | (window[at] == b'\\'))
    }

    #[inline(always)]
    fn stops(self, window: &Window) -> u32 {
        bits(|at| is_stop(window[at]))
    }

    #[inline(always)]
    fn non_digits(self, window: &Window) -> u32 {
        bits(|at| !window[at].is_ascii_digit())
    }
}

/// How many bytes stand before the first of [`Simd::stops`].
#[inline(always)]
pub(super) fn plain_run(bytes: &[u8]) -> usize {
    const ONES: u64 = u64::from_le_bytes([1; 8]);
    let (words, rest) = bytes.as_chunks();
    for (index, word) in words.iter().enumerate() {
        let word = u64::from_le_bytes(*word);
        // A borrow can only mark bytes after the first true one, which is all that is asked for.
        let below = |word: u64, limit: u64| word.wrapping_sub(ONES * limit);
        let marks = below(word ^ (ONES * 0x22), 1) | below(word ^ (ONES * 0x5c), 1) | below(word, 0x20);
        let stops = (marks | word) & (ONES * 0x80);
        if stops != 0 {
            return index * 8 + stops.trailing_zeros() as usize / 8;
        }
    }
    words.len() * 8 + rest.iter().take_while(|byte| !is_stop(**byte)).count()
}

#[cfg(target_arch = "x86_64")]
pub(super) use avx2::Avx2;

#[cfg(target_arch = "x86_64")]
mod avx2 {
    use std::arch::x86_64::*;

    use super::{PLAIN_FLIP, PLAIN_LEAST, Pattern, Simd, WIDTH, Window};

    /// Proof that the processor has AVX2 and the bit instructions that came with it.
    #[derive(Clone, Copy, Debug)]
    pub struct Avx2(());

    impl Avx2 {
        pub fn detect() -> Option<Self> {
            let bits = is_x86_feature_detected!("bmi1") && is_x86_feature_detected!("bmi2");
            (bits && is_x86_feature_detected!("lzcnt") && is_x86_feature_detected!("avx2"))
                .then_some(Self(()))
        }
    }

    impl Simd for Avx2 {
        #[inline(always)]
        fn mismatches(self, window: &Window, pattern: &Pattern) -> u32 {
            // SAFETY: `self` proves AVX2, and each load is of one whole window.
            unsafe {
                let bytes = _mm256_loadu_si256(window.as_ptr().cast());
                let flipped = _mm256_xor_si256(bytes, _mm256_loadu_si256(pattern.flip.as_ptr().cast()));
                let below = _mm256_cmpgt_epi8(_mm256_loadu_si256(pattern.least.as_ptr().cast()), flipped);
                let escapes = _mm256_cmpeq_epi8(bytes, _mm256_set1_epi8(b'\\' as i8));
                _mm256_movemask_epi8(_mm256_or_si256(below, escapes)) as u32
            }
        }

        #[inline(always)]
        fn stops(self, window: &Window) -> u32 {
            self.mismatches(window, &Pattern { flip: [PLAIN_FLIP; WIDTH], least: [PLAIN_LEAST; WIDTH] })
        }

        #[inline(always)]
        fn non_digits(self, window: &Window) -> u32 {
            // SAFETY: as above.
            unsafe {
                let bytes = _mm256_loadu_si256(window.as_ptr().cast());
                // The sum makes the digits the ten lowest signed values.
                let moved = _mm256_add_epi8(bytes, _mm256_set1_epi8((0x80 - b'0') as i8));
                _mm256_movemask_epi8(_mm256_cmpgt_epi8(moved, _mm256_set1_epi8(i8::MIN + 9))) as u32
            }
        }
    }
}
