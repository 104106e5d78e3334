//! JSON that does not keep to one object a line: arrays, and pretty-printed objects.

use tidemark_core::compact_json;

use super::chunk::{CHUNK_BYTES, Chunk, MAX_RECORD_BYTES};
use super::failure::Failure;
use super::format_reader::FormatReader;
use super::input::Input;
use crate::json::is_valid;

pub(super) struct JsonValues {
    input: Input,
    in_array: bool,
}

impl JsonValues {
    pub fn new(input: Input) -> Self {
        Self { input, in_array: false }
    }

    /// Moves to the start of the next record, and returns whether there is one.
    fn seek(&mut self) -> Result<bool, Failure> {
        loop {
            match (self.input.bytes().first(), self.in_array) {
                (Some(b' ' | b'\t' | b'\r' | b'\n' | b',' | 0x1a), _) => {}
                (Some(b'['), false) | (Some(b']'), true) => self.in_array = !self.in_array,
                (Some(_), _) => return Ok(true),
                (None, _) if !self.input.ended => {
                    self.input.fill()?;
                    continue;
                }
                (None, false) => return Ok(false),
                (None, true) => {
                    let cut = "the file ends inside its array, so it may have been cut short";
                    return Err(Failure::Line(self.input.line, cut.into()));
                }
            }
            self.input.consume(1);
        }
    }

    fn length(&mut self) -> Result<usize, Failure> {
        loop {
            let bytes = self.input.bytes();
            let length = value_length(bytes);
            if length.unwrap_or(bytes.len()) > MAX_RECORD_BYTES {
                let limit = MAX_RECORD_BYTES >> 20;
                let open =
                    format!("the value that starts here is not closed within the limit of {limit} MiB");
                return Err(Failure::Line(self.input.line, open));
            }
            match length {
                Some(length) => return Ok(length),
                None if self.input.ended => return Ok(bytes.trim_ascii_end().len()),
                None => self.input.fill()?,
            }
        }
    }
}

impl FormatReader for JsonValues {
    fn next_chunk(&mut self) -> Result<Option<Chunk>, Failure> {
        let mut chunk = Chunk::default();
        while chunk.bytes() < CHUNK_BYTES && self.seek()? {
            let length = self.length()?;
            let raw = &self.input.bytes()[..length];
            chunk.push(self.input.line, raw, |out| {
                // The decoder says what is wrong with an invalid one.
                if is_valid(raw) {
                    compact_json(raw, out)
                } else {
                    out.extend_from_slice(raw)
                }
                Ok(())
            });
            self.input.consume(length);
        }
        Ok((!chunk.is_empty()).then_some(chunk))
    }
}

/// Finds the end of a value by its brackets alone, so that a flaw inside it spoils no other.
fn value_length(bytes: &[u8]) -> Option<usize> {
    let (mut depth, mut quoted, mut escaped) = (0_usize, false, false);
    for (at, &byte) in bytes.iter().enumerate() {
        match byte {
            b'"' if !escaped => quoted = !quoted,
            b',' | b']' | b'\n' if depth == 0 && at > 0 && (!quoted || byte == b'\n') => return Some(at),
            b'\n' => quoted = false,
            _ if quoted => {}
            b'{' | b'[' => depth += 1,
            b'}' | b']' if depth <= 1 => return Some(at + 1),
            b'}' | b']' => depth -= 1,
            _ => {}
        }
        escaped = byte == b'\\' && !escaped;
    }
    None
}
