//! One record a line: JSON Lines and plain text.

use tidemark_core::write_json_string;

use super::chunk::content;
use super::input::Input;
use super::{CHUNK_BYTES, Chunk, Failure, MAX_RECORD_BYTES, NOT_UTF8, Source};

pub(super) struct Lines {
    input: Input,
    /// For plain text, the key that each line is the value of.
    key: Option<String>,
}

impl Lines {
    pub fn json(input: Input) -> Self {
        Self { input, key: None }
    }

    pub fn text(input: Input, key: &str) -> Self {
        Self { input, key: Some(key.to_owned()) }
    }
}

impl Source for Lines {
    fn next_chunk(&mut self) -> Result<Option<Chunk>, Failure> {
        let input = &mut self.input;
        let line = input.line;
        if input.bytes().len() < CHUNK_BYTES {
            input.fill()?;
        }
        let end = loop {
            let bytes = input.bytes();
            let first = memchr::memchr(b'\n', bytes);
            if first.unwrap_or(bytes.len()) > MAX_RECORD_BYTES {
                let mut chunk = Chunk::default();
                input.reject_line(&mut chunk)?;
                return Ok(Some(chunk));
            }
            // A later line must not slip past the limit behind this one.
            let within = &bytes[..bytes.len().min(MAX_RECORD_BYTES + 1)];
            match memchr::memrchr(b'\n', within) {
                Some(last) => break last + 1,
                None if input.ended => break bytes.len(),
                None => input.fill()?,
            }
        };
        let bytes = input.take(end);
        Ok((end > 0).then(|| match &self.key {
            None => Chunk::of_json_lines(bytes, line),
            Some(key) => text_chunk(&bytes, line, key),
        }))
    }
}

pub(super) fn text_chunk(bytes: &[u8], first_line: u64, key: &str) -> Chunk {
    let mut chunk = Chunk::default();
    for (line, raw) in (first_line..).zip(bytes.split(|byte| *byte == b'\n')) {
        let raw = &raw[content(raw, 0..raw.len())];
        if raw.trim_ascii().is_empty() {
            continue;
        }
        chunk.push(line, raw, |out| {
            out.push(b'{');
            write_json_string(key, out);
            out.push(b':');
            write_json_string(str::from_utf8(raw).map_err(|_| NOT_UTF8)?, out);
            out.push(b'}');
            Ok(())
        });
    }
    chunk
}
