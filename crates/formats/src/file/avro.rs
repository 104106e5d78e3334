//! Avro's container files.

use std::io::Read;

use tidemark_core::{ReadSpec, RecordFormat, SchemaText};

use super::chunk::{CHUNK_BYTES, Chunk};
use super::failure::Failure;
use super::format_reader::{FileKind, FormatReader};
use super::input::Input;
use crate::avro::{Datum, Schema};
use crate::binary::{Malformed, Wire};
use crate::keys::KeyTree;
use crate::problem::quote_bytes;
use crate::record::wrapped_keys;

pub(super) const MAGIC: &[u8] = b"Obj\x01";
/// The most that the header or a block may take, packed or not.
const MAX_BLOCK_BYTES: usize = 64 << 20;

#[derive(Clone, Copy)]
enum Codec {
    Null,
    Deflate,
    Snappy,
    Zstandard,
}

pub(super) struct AvroFile {
    input: Input,
    schema: Schema,
    codec: Codec,
    /// The bytes that end the header and each block.
    sync: [u8; 16],
    keys: KeyTree,
    block: Vec<u8>,
    /// Where the block's next record starts, and how many are left.
    at: usize,
    left: u64,
    rows: u64,
}

fn damaged(cause: impl std::fmt::Display) -> Failure {
    Failure::Content(format!("is damaged or unfinished Avro: {cause}"))
}

impl AvroFile {
    pub fn new(mut input: Input, spec: &ReadSpec) -> Result<Self, Failure> {
        let ([text, codec], sync) = take(&mut input, header)?;
        let codec = match &codec[..] {
            b"" | b"null" => Codec::Null,
            b"deflate" => Codec::Deflate,
            b"snappy" => Codec::Snappy,
            b"zstandard" => Codec::Zstandard,
            other => {
                let name = quote_bytes(other);
                return Err(Failure::Content(format!(
                    "is Avro compressed with {name}; use deflate, snappy or zstandard"
                )));
            }
        };
        let text = String::from_utf8(text).ok().filter(|text| text.len() <= SchemaText::MAX_BYTES);
        let text = text.ok_or_else(|| damaged("its schema is not UTF-8, or too long"))?;
        let schema = Schema::parse(&SchemaText { format: RecordFormat::Avro, text, references: Vec::new() })
            .map_err(|reason| {
                Failure::Content(format!("has an Avro schema that cannot be used: {reason}"))
            })?;
        Ok(Self {
            input,
            schema,
            codec,
            sync,
            keys: wrapped_keys(spec),
            block: Vec::new(),
            at: 0,
            left: 0,
            rows: 0,
        })
    }

    /// Gives false at the end of the file.
    fn next_block(&mut self) -> Result<bool, Failure> {
        if self.at < self.block.len() {
            return Err(damaged("a block has more bytes than its records take"));
        }
        if self.input.bytes().is_empty() {
            self.input.fill()?;
            if self.input.bytes().is_empty() {
                return Ok(false);
            }
        }
        let (count, packed, sync) =
            take(&mut self.input, |wire| Ok((wire.zigzag()?, wire.sized()?.to_vec(), wire.array()?)))?;
        if sync != self.sync {
            return Err(damaged("a block does not end with the file's marker"));
        }
        (self.block, self.at, self.left) = (unpack(self.codec, packed)?, 0, count as u64);
        // Only a record with no values takes no bytes.
        if self.left > self.block.len() as u64 {
            Err(damaged("a block claims more records than it has bytes"))
        } else {
            Ok(true)
        }
    }
}

impl FormatReader for AvroFile {
    fn kind(&self) -> FileKind {
        FileKind::Avro
    }

    fn next_chunk(&mut self) -> Result<Option<Chunk>, Failure> {
        if self.left == 0 && !self.next_block()? {
            return Ok(None);
        }
        let (mut chunk, mut json) = (Chunk::default(), Vec::new());
        let mut datum = Datum::new(&self.schema, &self.block[self.at..]);
        while self.left > 0 && chunk.bytes() < CHUNK_BYTES {
            (self.left, self.rows) = (self.left - 1, self.rows + 1);
            json.clear();
            datum
                .write_json(self.keys.root(), &mut json)
                .map_err(|why| damaged(format!("record {}: {why}", self.rows)))?;
            chunk.push(self.rows, &[], |out| {
                out.extend_from_slice(&json);
                Ok(())
            });
        }
        self.at = self.block.len() - datum.wire.0.len();
        Ok(Some(chunk))
    }
}

/// Parses the next bytes, and reads on for as long as they are too few.
fn take<T>(input: &mut Input, parse: impl Fn(&mut Wire<'_>) -> Result<T, Malformed>) -> Result<T, Failure> {
    loop {
        let mut wire = Wire(input.bytes());
        match parse(&mut wire) {
            Ok(parsed) => {
                input.consume(input.bytes().len() - wire.0.len());
                return Ok(parsed);
            }
            Err(Malformed::Short) if input.bytes().len() > MAX_BLOCK_BYTES => return Err(too_large()),
            Err(Malformed::Short) if !input.ended => input.fill()?,
            Err(why) => return Err(damaged(why)),
        }
    }
}

fn too_large() -> Failure {
    Failure::Content(format!("has an Avro block of more than {} MiB", MAX_BLOCK_BYTES >> 20))
}

/// The schema and the codec's name, and the marker.
fn header(wire: &mut Wire<'_>) -> Result<([Vec<u8>; 2], [u8; 16]), Malformed> {
    let (mut schema, mut codec) = (&[][..], &[][..]);
    wire.take(MAGIC.len())?;
    loop {
        let count = wire.zigzag()?;
        if count == 0 {
            return Ok(([schema.to_vec(), codec.to_vec()], wire.array()?));
        } else if count < 0 {
            wire.zigzag()?;
        }
        for _ in 0..count.unsigned_abs() {
            match (wire.sized()?, wire.sized()?) {
                (b"avro.schema", value) => schema = value,
                (b"avro.codec", value) => codec = value,
                _ => {}
            }
        }
    }
}

fn unpack(codec: Codec, packed: Vec<u8>) -> Result<Vec<u8>, Failure> {
    let read_all = |read: &mut dyn Read| {
        let mut block = Vec::new();
        let length = read.take(MAX_BLOCK_BYTES as u64 + 1).read_to_end(&mut block).map_err(damaged)?;
        if length > MAX_BLOCK_BYTES { Err(too_large()) } else { Ok(block) }
    };
    match codec {
        Codec::Null => Ok(packed),
        Codec::Deflate => read_all(&mut flate2::read::DeflateDecoder::new(&packed[..])),
        Codec::Zstandard => read_all(&mut zstd::Decoder::new(&packed[..]).map_err(damaged)?),
        Codec::Snappy => {
            let (packed, checksum) = packed.split_last_chunk().ok_or_else(|| damaged(Malformed::Short))?;
            if snap::raw::decompress_len(packed).map_err(damaged)? > MAX_BLOCK_BYTES {
                return Err(too_large());
            }
            let (block, mut crc) =
                (snap::raw::Decoder::new().decompress_vec(packed).map_err(damaged)?, flate2::Crc::new());
            crc.update(&block);
            if crc.sum() == u32::from_be_bytes(*checksum) {
                Ok(block)
            } else {
                Err(damaged("a block fails its checksum"))
            }
        }
    }
}
