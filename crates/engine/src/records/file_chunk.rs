//! The records of a file. A record's offset is its line.

use tidemark_formats::Chunk;

use super::record::{Offset, Records};

impl Records for Chunk {
    fn count(&self) -> usize {
        self.len()
    }

    fn offset(&self, index: usize) -> Offset {
        Offset(self.record(index).line as i64)
    }

    fn value(&self, index: usize) -> Result<&[u8], &str> {
        self.record(index).json
    }

    fn raw(&self, index: usize) -> &[u8] {
        self.record(index).raw
    }
}
