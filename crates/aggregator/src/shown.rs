//! The unfinished rows that readers have been sent, so that one that leaves the result can be taken back.

use foldhash::HashMap;
use tidemark_core::codec::{Put, Reader};
use tidemark_core::{Changes, Fault};

use crate::log::{Log, key};

/// From a row's name, which is its window and key, to the values of its `select` columns.
#[derive(Default)]
pub struct Shown {
    rows: HashMap<Vec<u8>, Vec<u8>>,
    /// A step is a name, whether the row is shown, and its values.
    log: Log,
}

fn write_step(name: &[u8], values: Option<&[u8]>, out: &mut Vec<u8>) {
    out.put_bytes(name);
    out.put_bool(values.is_some());
    out.put_bytes(values.unwrap_or_default());
}

impl Shown {
    pub fn is_empty(&self) -> bool {
        self.rows.is_empty()
    }

    pub fn names(&self) -> impl Iterator<Item = &[u8]> {
        self.rows.keys().map(Vec::as_slice)
    }

    pub fn put(&mut self, name: &[u8], values: Vec<u8>) {
        if self.rows.get(name) != Some(&values) {
            self.log.record(|out| write_step(name, Some(&values), out));
            self.rows.insert(name.to_vec(), values);
        }
    }

    pub fn take(&mut self, name: &[u8]) -> Option<Vec<u8>> {
        let values = self.rows.remove(name)?;
        self.log.record(|out| write_step(name, None, out));
        Some(values)
    }

    pub fn save(&mut self, changes: &mut Changes) {
        if self.rows.is_empty() {
            return self.log.delete(&[key::SHOWN], changes);
        }
        self.log.save(&[key::SHOWN], changes, |out| {
            self.rows.iter().for_each(|(name, values)| write_step(name, Some(values), out));
        });
    }

    /// `check` is given each name.
    pub fn restore(
        &mut self,
        key: &[u8],
        chunk: &[u8],
        check: impl Fn(&[u8]) -> Result<(), Fault>,
    ) -> Result<(), Fault> {
        let mut reader = Reader::new(chunk);
        while !reader.is_empty() {
            let (name, is_shown, values) = (reader.bytes()?, reader.bool()?, reader.bytes()?);
            check(name)?;
            if is_shown {
                self.rows.insert(name.to_vec(), values.to_vec());
            } else {
                self.rows.remove(name);
            }
        }
        self.log.restored(key, chunk)
    }
}
