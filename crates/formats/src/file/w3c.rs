//! Logs in the W3C's extended format, as CloudFront and IIS write them.

use tidemark_core::ReadSpec;

use super::chunk::Chunk;
use super::failure::Failure;
use super::format_reader::{FileKind, FormatReader};
use super::input::Input;
use super::lines::Lines;
use super::names;
use crate::keys::KeyTree;
use crate::record::w3c_line;

const FIELDS: &[u8] = b"#Fields:";

/// Whether the directives that a file starts with name its fields.
pub(super) fn is_w3c(head: &[u8]) -> bool {
    let lines = head.trim_ascii_start().split(|byte| *byte == b'\n');
    lines.take_while(|line| line.starts_with(b"#")).any(|line| line.starts_with(FIELDS))
}

pub(super) struct W3cLog {
    lines: Lines,
    spec: ReadSpec,
    keys: KeyTree,
    /// From the last `#Fields:` line. A server writes a new one when it restarts.
    names: Vec<String>,
}

impl W3cLog {
    pub fn new(input: Input, spec: &ReadSpec) -> Self {
        Self {
            lines: Lines::json(input),
            keys: KeyTree::whole(spec, &[]),
            spec: spec.clone(),
            names: Vec::new(),
        }
    }
}

impl FormatReader for W3cLog {
    fn kind(&self) -> FileKind {
        FileKind::W3c
    }

    fn next_chunk(&mut self) -> Result<Option<Chunk>, Failure> {
        let Some(lines) = self.lines.next_chunk()? else { return Ok(None) };
        let (mut chunk, mut json) = (Chunk::default(), Vec::new());
        for record in lines.records() {
            if let Some(names) = record.raw.strip_prefix(FIELDS) {
                let names =
                    Vec::from_iter(String::from_utf8_lossy(names).split_whitespace().map(str::to_owned));
                self.names =
                    names::bind(&names, &self.spec)?.into_iter().map(|binding| binding.key).collect();
            } else if !record.raw.starts_with(b"#") {
                chunk.push(record.line, record.raw, |out| {
                    json.clear();
                    w3c_line(record.json?, &self.names, self.keys.root(), &mut json)
                        .map_err(|error| error.to_string())?;
                    out.extend_from_slice(&json);
                    Ok(())
                });
            }
        }
        Ok(Some(chunk))
    }
}
