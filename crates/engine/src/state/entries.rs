//! An operator's saved entries, in one partition of a job's `state` topic.
//!
//! The key `[0]` holds the state header. An entry has the keys `[1][piece][key]`, since a value may be longer than
//! a Kafka record. The chunks of a redo log lie among them.

use std::collections::HashMap;

use tidemark_core::codec::{Put, Reader};
use tidemark_core::{Changes, Fault, RowId};

use crate::log::Table;
use crate::records::{Buffer, Outgoing};

const HEADER: u8 = 0;
const ENTRY: u8 = 1;
const PIECE_BYTES: usize = 512 << 10;

/// What a record takes beside its piece and the entry's key.
const KEY_BYTES: usize = 5;

/// Knows the size of each entry and its number of pieces, to delete them and to notice when some are lost.
#[derive(Debug, Default)]
pub struct StateEntries {
    sizes: HashMap<RowId, (usize, usize)>,
    pub bytes: u64,
    /// How many entries are in more pieces than format 1 would look for when it deletes them.
    pub finely_cut: usize,
    /// The state header, as this copy last wrote it.
    header: Vec<u8>,
}

impl StateEntries {
    /// Finds the state header among a partition's records.
    pub fn header_in(table: &Table) -> Option<&[u8]> {
        table.get([HEADER].as_slice()).map(Vec::as_slice)
    }

    /// Puts the operator's entries together from a partition's records.
    pub fn open(mut table: Table) -> Result<(Self, Table), Fault> {
        table.remove([HEADER].as_slice());
        let (mut entries, mut sizes) = (Table::new(), HashMap::<_, (usize, usize)>::new());
        // Keys sort by piece first, so each entry's pieces come in order.
        for (key, piece) in table {
            let mut reader = Reader::new(&key);
            if reader.array::<5>()?[0] != ENTRY {
                return Err(Fault::Damaged("the state topic holds a record that is not Tidemark's"));
            }
            let size = sizes.entry(RowId::of_bytes(&key[KEY_BYTES..])).or_default();
            *size = (size.0 + piece.len(), size.1 + 1);
            entries.entry(reader.rest().to_vec()).and_modify(|value| value.put_raw(&piece)).or_insert(piece);
        }
        let bytes = sizes.values().map(|(size, _)| *size as u64).sum();
        let finely_cut = sizes.values().filter(|size| is_finely_cut(**size)).count();
        Ok((Self { bytes, finely_cut, sizes, header: Vec::new() }, entries))
    }

    pub fn entries(&self) -> u64 {
        self.sizes.len() as u64
    }

    /// No record's key and value together are longer than `record_bytes`.
    pub fn write(&mut self, changes: &mut Changes, partition: i32, record_bytes: usize, state: &mut Buffer) {
        for (key, value) in changes.drain() {
            let piece_bytes = record_bytes.saturating_sub(KEY_BYTES + key.len()).clamp(1, PIECE_BYTES);
            let new = value.as_ref().map(|value| (value.len(), value.len().div_ceil(piece_bytes).max(1)));
            let old = match new {
                Some(new) => self.sizes.insert(RowId::of_bytes(&key), new),
                None => self.sizes.remove(&RowId::of_bytes(&key)),
            };
            let ((size, pieces), (old_size, old_pieces)) = (new.unwrap_or_default(), old.unwrap_or_default());
            self.bytes = self.bytes + size as u64 - old_size as u64;
            self.finely_cut = self.finely_cut + usize::from(new.is_some_and(is_finely_cut))
                - usize::from(old.is_some_and(is_finely_cut));
            for piece in 0..pieces.max(old_pieces) {
                let key = [&[ENTRY], (piece as u32).to_be_bytes().as_slice(), &key].concat();
                let value = value.as_deref().filter(|_| piece < pieces);
                let value =
                    value.map(|value| &value[piece * piece_bytes..size.min((piece + 1) * piece_bytes)]);
                state.push(Outgoing { partition: Some(partition), key: Some(&key), value, stamp: None });
            }
        }
    }

    pub fn write_header(&mut self, header: Vec<u8>, partition: i32, state: &mut Buffer) {
        if header != self.header {
            let (partition, key) = (Some(partition), Some([HEADER].as_slice()));
            state.push(Outgoing { partition, key, value: Some(&header), stamp: None });
            self.header = header;
        }
    }
}

fn is_finely_cut((size, pieces): (usize, usize)) -> bool {
    pieces > size.div_ceil(PIECE_BYTES).max(1)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_value_of_any_size_comes_back_and_leaves_nothing_behind() {
        let (mut saved, mut table) = (StateEntries::default(), Table::new());
        let sizes = [Some(3 * PIECE_BYTES + 1), Some(PIECE_BYTES), Some(0), Some(2 * PIECE_BYTES), None];
        for (size, record_bytes) in sizes.into_iter().zip([60_000, usize::MAX].into_iter().cycle()) {
            let value = size.map(|size| (0..size).map(|at| (at % 251) as u8).collect::<Vec<_>>());
            let (mut changes, mut buffer) = (Changes::default(), Buffer::default());
            match value.clone() {
                Some(value) => changes.put(b"k".to_vec(), value),
                None => changes.delete(b"k".to_vec()),
            }
            saved.write(&mut changes, 0, record_bytes, &mut buffer);
            for record in buffer.iter() {
                assert!(record.bytes() <= record_bytes);
                let key = record.key.unwrap().to_vec();
                match record.value {
                    Some(piece) => table.insert(key, piece.to_vec()),
                    None => table.remove(&key),
                };
            }
            let (opened, entries) = StateEntries::open(table.clone()).unwrap();
            assert!(entries.get(b"k".as_slice()) == value.as_ref());
            assert_eq!((opened.bytes, opened.entries()), (saved.bytes, saved.entries()));
            assert_eq!(opened.finely_cut, saved.finely_cut);
            saved = opened;
        }
        assert!(table.is_empty());
    }
}
