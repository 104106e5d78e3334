//! A file's bytes, unzipped and in UTF-8, behind a buffer that can be looked into.

use std::io::{self, Cursor, Read};

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};
use encoding_rs_io::DecodeReaderBytesBuilder;
use tidemark_core::ReadSpec;

use super::chunk::{CHUNK_BYTES, Chunk};
use super::failure::Failure;

pub(super) struct Input {
    read: Box<dyn Read + Send>,
    buffer: Vec<u8>,
    start: usize,
    /// Whether the buffer holds all that is left.
    pub ended: bool,
    /// The line of the next byte.
    pub line: u64,
}

impl Input {
    pub fn new(read: Box<dyn Read + Send>) -> io::Result<Self> {
        let mut input = Self { read, buffer: Vec::new(), start: 0, ended: false, line: 1 };
        input.fill()?;
        Ok(input)
    }

    pub fn bytes(&self) -> &[u8] {
        &self.buffer[self.start..]
    }

    /// Reads a chunk's worth more, or as much again as the buffer holds, so that rescans stay linear.
    pub fn fill(&mut self) -> io::Result<()> {
        self.buffer.drain(..std::mem::take(&mut self.start));
        let wanted = CHUNK_BYTES.max(self.buffer.len());
        self.buffer.reserve_exact(wanted);
        self.ended =
            self.ended || self.read.by_ref().take(wanted as u64).read_to_end(&mut self.buffer)? < wanted;
        Ok(())
    }

    pub fn consume(&mut self, count: usize) {
        self.line += memchr::memchr_iter(b'\n', &self.bytes()[..count]).count() as u64;
        self.start += count;
    }

    /// Takes the next `count` bytes, copying only those after them.
    pub fn take(&mut self, count: usize) -> Vec<u8> {
        self.buffer.drain(..std::mem::take(&mut self.start));
        self.consume(count);
        let mut rest = Vec::with_capacity(self.bytes().len() + CHUNK_BYTES);
        rest.extend_from_slice(self.bytes());
        self.start = 0;
        self.buffer.truncate(count);
        std::mem::replace(&mut self.buffer, rest)
    }

    /// Passes over a line that is too long, leaving a rejected record for it in `chunk`.
    pub fn reject_line(&mut self, chunk: &mut Chunk) -> io::Result<()> {
        chunk.push_too_long(self.line, self.bytes());
        loop {
            let end = memchr::memchr(b'\n', self.bytes());
            self.consume(end.map_or(self.bytes().len(), |end| end + 1));
            if end.is_some() || self.ended {
                return Ok(());
            }
            self.fill()?;
        }
    }

    pub fn into_read(mut self) -> impl Read + Send {
        let rest = if self.ended { Box::new(io::empty()) } else { self.read };
        Cursor::new(self.buffer.split_off(self.start)).chain(rest)
    }

    pub fn is_gzip(&self) -> bool {
        self.bytes().starts_with(&[0x1f, 0x8b])
    }

    pub fn unzipped(self) -> io::Result<Self> {
        if self.is_gzip() {
            Self::new(Box::new(flate2::read::MultiGzDecoder::new(self.into_read())))
        } else {
            Ok(self)
        }
    }

    /// Decodes the text and gives it line feeds. A byte-order mark, or bytes that leave no doubt, outrank the
    /// encoding in `label`.
    pub fn into_utf8(mut self, label: Option<&str>) -> Result<Self, Failure> {
        let named = label.map(|label| {
            let unknown = format!("`encoding` is \"{label}\", which is not a known code page");
            Encoding::for_label_no_replacement(ReadSpec::web_label(label).as_bytes())
                .ok_or(Failure::Content(unknown))
        });
        let named = named.transpose()?;
        let marked = Encoding::for_bom(self.bytes()).map(|(encoding, length)| {
            self.start += length;
            encoding
        });
        if let Some(encoding) =
            marked.or_else(|| obvious_encoding(self.bytes())).or(named).filter(|found| *found != UTF_8)
        {
            let decoded = DecodeReaderBytesBuilder::new().encoding(Some(encoding)).build(self.into_read());
            self = Self::new(Box::new(decoded))?;
        }
        if !self.bytes().trim_ascii_end().contains(&b'\n') && self.bytes().trim_ascii_end().contains(&b'\r') {
            self = Self::new(Box::new(CrToLf(self.into_read())))?;
        }
        Ok(self)
    }
}

/// The encoding of text with no byte-order mark, where its bytes leave no doubt.
fn obvious_encoding(head: &[u8]) -> Option<&'static Encoding> {
    let pairs = head[..head.len().min(512)].as_chunks::<2>().0;
    let mostly_zero = |side: usize| pairs.iter().filter(|pair| pair[side] == 0).count() * 2 > pairs.len();
    match (mostly_zero(0), mostly_zero(1)) {
        (false, true) => Some(UTF_16LE),
        (true, false) => Some(UTF_16BE),
        _ => {
            let valid = str::from_utf8(head)
                .err()
                .is_none_or(|cut| cut.error_len().is_none() && head.len() >= CHUNK_BYTES);
            (valid && !head.is_ascii()).then_some(UTF_8)
        }
    }
}

/// For the line ends of old Macintosh programs.
struct CrToLf<R>(R);

impl<R: Read> Read for CrToLf<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.0.read(buffer)?;
        buffer[..count].iter_mut().filter(|byte| **byte == b'\r').for_each(|byte| *byte = b'\n');
        Ok(count)
    }
}
