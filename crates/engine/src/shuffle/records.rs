//! The records of a job's `shuffle` topic.
//!
//! Each record starts with the format number, the hash of the job's settings and its oldest source time. Then come
//! pieces, in order: chunks of the job's own entries, and the watermarks that follow them.

use tidemark_core::codec::{Put, Reader};
use tidemark_core::{EventTime, Fault, Shuffle};

use crate::failure::Result;
use crate::format::{FORMAT, check_format};
use crate::records::{Buffer, Outgoing};
use crate::watermark::WatermarkUpdate;

const CHUNK: u8 = 0;
const WATERMARKS: u8 = 1;

/// A piece's kind and length.
const PIECE_FRAMING: usize = 11;

/// Collects the pieces for each shuffle partition until the next commit.
pub struct ShuffleWriter {
    fingerprint: u64,
    partitions: Vec<Vec<(u8, Vec<u8>)>>,
    bytes: usize,
    record_bytes: usize,
}

impl ShuffleWriter {
    pub fn new(fingerprint: u64, partitions: usize, record_bytes: usize) -> Self {
        Self { fingerprint, partitions: vec![Vec::new(); partitions], bytes: 0, record_bytes }
    }

    pub fn bytes(&self) -> usize {
        self.bytes
    }

    /// Takes the chunks, and puts watermarks after them in every partition.
    pub fn push(&mut self, shuffle: &mut Shuffle, update: &WatermarkUpdate) {
        let encoded = encode(update);
        for (partition, pieces) in self.partitions.iter_mut().enumerate() {
            let chunks = shuffle.take(partition).into_iter().map(|chunk| (CHUNK, chunk));
            for piece in chunks.chain([(WATERMARKS, encoded.clone())]) {
                self.bytes += piece.1.len();
                pieces.push(piece);
            }
        }
    }

    /// Puts watermarks ahead of all that is waiting.
    pub fn push_first(&mut self, update: &WatermarkUpdate) {
        let encoded = encode(update);
        self.partitions.iter_mut().for_each(|pieces| pieces.insert(0, (WATERMARKS, encoded.clone())));
    }

    pub fn drain(&mut self, oldest_source_time: Option<EventTime>, buffer: &mut Buffer) {
        let mut record = Vec::new();
        for (partition, pieces) in self.partitions.iter_mut().enumerate() {
            let mut pieces = pieces.drain(..).peekable();
            while pieces.peek().is_some() {
                record.clear();
                record.put_u8(FORMAT);
                record.put_u64(self.fingerprint);
                record.put_time(oldest_source_time.unwrap_or(EventTime::MAX));
                let empty = record.len();
                let fits = |length: usize, piece: &[u8]| {
                    length == empty
                        || (length < Shuffle::CHUNK_BYTES
                            && length + PIECE_FRAMING + piece.len() <= self.record_bytes)
                };
                while let Some((kind, bytes)) = pieces.next_if(|(_, piece)| fits(record.len(), piece)) {
                    record.put_u8(kind);
                    record.put_bytes(&bytes);
                }
                buffer.push(Outgoing {
                    partition: Some(partition as i32),
                    value: Some(&record),
                    ..Outgoing::default()
                });
            }
        }
        self.bytes = 0;
    }
}

fn encode(update: &WatermarkUpdate) -> Vec<u8> {
    let mut bytes = Vec::new();
    update.write(&mut bytes);
    bytes
}

/// One part of a shuffle record.
pub enum Piece<'a> {
    Chunk(&'a [u8]),
    Watermarks(WatermarkUpdate),
}

pub struct ShuffleRecord<'a> {
    pub fingerprint: u64,
    pub oldest_source_time: Option<EventTime>,
    pub pieces: Vec<Piece<'a>>,
}

impl<'a> ShuffleRecord<'a> {
    /// A record with all but the first `pieces` of this one's.
    pub fn without_first(record: &[u8], pieces: usize) -> Result<Vec<u8>, Fault> {
        let mut reader = Reader::new(record);
        let _ = (reader.u8()?, reader.u64()?, reader.time()?);
        let head = &record[..record.len() - reader.rest().len()];
        for _ in 0..pieces {
            let _ = (reader.u8()?, reader.bytes()?);
        }
        Ok([head, reader.rest()].concat())
    }

    pub fn read(record: &'a [u8]) -> Result<Self> {
        let mut reader = Reader::new(record);
        check_format(reader.u8()?)?;
        let (fingerprint, oldest_source_time) = (reader.u64()?, reader.time()?);
        let mut pieces = Vec::new();
        while !reader.is_empty() {
            pieces.push(match (reader.u8()?, reader.bytes()?) {
                (CHUNK, chunk) => Piece::Chunk(chunk),
                (WATERMARKS, update) => Piece::Watermarks(WatermarkUpdate::read(&mut Reader::new(update))?),
                _ => return Err(Fault::Damaged("a shuffle record has a piece of an unknown kind").into()),
            });
        }
        Ok(Self {
            fingerprint,
            oldest_source_time: oldest_source_time.is_finite().then_some(oldest_source_time),
            pieces,
        })
    }
}
