//! Unpacks a compressed batch.

use std::io::{self, Read};

use super::wire::Wire;

/// librdkafka's limit on an answer, and on what most codecs may make of a batch.
pub const MAX_BYTES: usize = 100_000_000;

/// What Java's snappy library puts before its blocks. Two version numbers follow.
const XERIAL_MAGIC: &[u8] = b"\x82SNAPPY\0";

/// Snappy's format cannot shrink anything by more than this.
const MAX_SNAPPY_RATIO: usize = 32;

#[derive(Default)]
pub struct Decompressor {
    /// Making one takes longer than unpacking a small batch.
    zstd: Option<zstd::zstd_safe::DCtx<'static>>,
}

impl Decompressor {
    /// Appends to `out`. `codec` is the number in the batch's attributes.
    pub fn decompress(&mut self, codec: i16, packed: &[u8], out: &mut Vec<u8>) -> io::Result<()> {
        match codec {
            1 => read_all(flate2::bufread::MultiGzDecoder::new(packed), out),
            2 => snappy(packed, out),
            3 => read_all(lz4_flex::frame::FrameDecoder::new(packed), out),
            4 => {
                let mut context = self.zstd.take().unwrap_or_default();
                read_all(zstd::stream::read::Decoder::with_context(packed, &mut context), out)?;
                self.zstd = Some(context);
                Ok(())
            }
            _ => Err(io::Error::other(format!("its codec has the unknown number {codec}"))),
        }
    }
}

fn read_all(decoder: impl Read, out: &mut Vec<u8>) -> io::Result<()> {
    if decoder.take(MAX_BYTES as u64).read_to_end(out)? < MAX_BYTES { Ok(()) } else { Err(too_large()) }
}

fn too_large() -> io::Error {
    io::Error::other(format!("it would have more than {MAX_BYTES} bytes"))
}

fn snappy(packed: &[u8], out: &mut Vec<u8>) -> io::Result<()> {
    let Some(framed) = packed.strip_prefix(XERIAL_MAGIC) else { return snappy_block(packed, out) };
    let mut wire = Wire(framed.get(8..).unwrap_or_default());
    while !wire.0.is_empty() {
        let block = wire.i32().and_then(|length| wire.take(length.try_into().ok()?));
        snappy_block(block.ok_or(io::ErrorKind::UnexpectedEof)?, out)?;
    }
    Ok(())
}

fn snappy_block(block: &[u8], out: &mut Vec<u8>) -> io::Result<()> {
    let (start, length) = (out.len(), snap::raw::decompress_len(block)?);
    if length / MAX_SNAPPY_RATIO > block.len() {
        return Err(io::ErrorKind::InvalidData.into());
    }
    if start + length > MAX_BYTES {
        return Err(too_large());
    }
    out.resize(start + length, 0);
    snap::raw::Decoder::new().decompress(block, &mut out[start..])?;
    Ok(())
}
