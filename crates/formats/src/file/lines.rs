//! One record a line: JSON Lines and plain text.

use super::chunk::{CHUNK_BYTES, Chunk, MAX_RECORD_BYTES};
use super::failure::Failure;
use super::format_reader::FormatReader;
use super::input::Input;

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

impl FormatReader for Lines {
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
            Some(key) => Chunk::of_text_lines(&bytes, line, key),
        }))
    }
}
