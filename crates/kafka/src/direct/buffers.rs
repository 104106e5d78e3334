//! Reuses the buffers of large answers.
//!
//! One thread fills a buffer and another frees it. The allocator then hands out a different place each time, and
//! holds several times the memory that is in use.

use std::sync::Mutex;

use bytes::Bytes;
use tidemark_core::sync::lock;

/// A full answer of the default size, with its framing.
const BUFFER_BYTES: usize = (2 << 20) + (64 << 10);

/// A smaller answer would waste most of a buffer.
const LEAST_BYTES: usize = BUFFER_BYTES / 4;

/// For the whole process, so that steps which have caught up keep none of their own.
const MAX_SPARE: usize = 4;

/// No more than this is reserved for an answer before its bytes have come.
const RESERVED_BYTES: usize = 4 << 20;

static SPARE: Mutex<Vec<Vec<u8>>> = Mutex::new(Vec::new());

pub struct AnswerBuffer(pub Vec<u8>);

impl AnswerBuffer {
    /// An empty one, for an answer that claims this length.
    pub fn new(length: usize) -> Self {
        Self(if (LEAST_BYTES..=BUFFER_BYTES).contains(&length) {
            lock(&SPARE).pop().unwrap_or_else(|| Vec::with_capacity(BUFFER_BYTES))
        } else {
            Vec::with_capacity(length.min(RESERVED_BYTES))
        })
    }

    /// The buffer is free for another answer once the last part of this is dropped.
    pub fn share(self) -> Bytes {
        Bytes::from_owner(self)
    }
}

impl AsRef<[u8]> for AnswerBuffer {
    fn as_ref(&self) -> &[u8] {
        &self.0
    }
}

impl Drop for AnswerBuffer {
    fn drop(&mut self) {
        if self.0.capacity() == BUFFER_BYTES {
            self.0.clear();
            let mut spare = lock(&SPARE);
            if spare.len() < MAX_SPARE {
                spare.push(std::mem::take(&mut self.0));
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_buffer_comes_back_empty_and_only_when_no_part_of_it_is_in_use() {
        let filled = |byte: u8| {
            let mut buffer = AnswerBuffer::new(LEAST_BYTES);
            assert!(buffer.0.is_empty());
            buffer.0.resize(LEAST_BYTES, byte);
            buffer.share()
        };
        let part = filled(1).slice(..3);
        drop(Vec::from_iter((0..2 * MAX_SPARE).map(|_| filled(2))));
        assert!(lock(&SPARE).len() <= MAX_SPARE);
        assert_eq!((&part[..], &filled(3)[..3]), (&[1; 3][..], &[3; 3][..]));
    }
}
