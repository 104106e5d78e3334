//! The records of a job's `shuffle` topic.
//!
//! Each has the format, the hash of the job's settings and when its oldest source record was born, and then
//! pieces in order: chunks of the job's own entries, and the watermarks that follow them.

use tidemark_core::codec::{Put, Reader};
use tidemark_core::{EventTime, Fault, Shuffle};

use super::ledger::{FORMAT, check_format};
use super::marks::Marks;
use crate::failure::Result;
use crate::records::{Buffer, Outgoing};

const CHUNK: u8 = 0;
const MARKS: u8 = 1;

/// A piece's kind and length.
const PIECE_FRAMING: usize = 11;

/// The pieces that wait for each partition.
pub(super) struct Outbox {
    fingerprint: u64,
    partitions: Vec<Vec<(u8, Vec<u8>)>>,
    bytes: usize,
    record_bytes: usize,
}

impl Outbox {
    pub fn new(fingerprint: u64, partitions: usize, record_bytes: usize) -> Self {
        Self { fingerprint, partitions: vec![Vec::new(); partitions], bytes: 0, record_bytes }
    }

    pub fn bytes(&self) -> usize {
        self.bytes
    }

    /// Takes the chunks, and puts watermarks after them in every partition.
    pub fn push(&mut self, shuffle: &mut Shuffle, marks: &Marks) {
        let encoded = encode(marks);
        for (partition, pieces) in self.partitions.iter_mut().enumerate() {
            let chunks = shuffle.take(partition).into_iter().map(|chunk| (CHUNK, chunk));
            for piece in chunks.chain([(MARKS, encoded.clone())]) {
                self.bytes += piece.1.len();
                pieces.push(piece);
            }
        }
    }

    /// Puts watermarks ahead of all that is waiting.
    pub fn push_first(&mut self, marks: &Marks) {
        let encoded = encode(marks);
        self.partitions.iter_mut().for_each(|pieces| pieces.insert(0, (MARKS, encoded.clone())));
    }

    pub fn drain(&mut self, born: Option<EventTime>, buffer: &mut Buffer) {
        let mut record = Vec::new();
        for (partition, pieces) in self.partitions.iter_mut().enumerate() {
            let mut pieces = pieces.drain(..).peekable();
            while pieces.peek().is_some() {
                record.clear();
                record.put_u8(FORMAT);
                record.put_u64(self.fingerprint);
                record.put_time(born.unwrap_or(EventTime::MAX));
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

fn encode(marks: &Marks) -> Vec<u8> {
    let mut bytes = Vec::new();
    marks.write(&mut bytes);
    bytes
}

pub(super) enum Piece<'a> {
    Chunk(&'a [u8]),
    Marks(Marks),
}

pub(super) struct Parcel<'a> {
    pub fingerprint: u64,
    pub born: Option<EventTime>,
    pub pieces: Vec<Piece<'a>>,
}

impl<'a> Parcel<'a> {
    pub fn read(record: &'a [u8]) -> Result<Self> {
        let mut reader = Reader::new(record);
        check_format(reader.u8()?)?;
        let (fingerprint, born) = (reader.u64()?, reader.time()?);
        let mut pieces = Vec::new();
        while !reader.is_empty() {
            pieces.push(match (reader.u8()?, reader.bytes()?) {
                (CHUNK, chunk) => Piece::Chunk(chunk),
                (MARKS, marks) => Piece::Marks(Marks::read(&mut Reader::new(marks))?),
                _ => return Err(Fault::Damaged("a shuffle record has a piece of an unknown kind").into()),
            });
        }
        Ok(Self { fingerprint, born: born.is_finite().then_some(born), pieces })
    }
}
