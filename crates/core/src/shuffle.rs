//! What a job's first step hands to its second, routed by key.

use xxhash_rust::xxh3::xxh3_64;

/// Chunks of entries for each partition of the second step. The job chooses how an entry is spelled.
#[derive(Debug)]
pub struct Shuffle {
    partitions: Vec<Vec<Vec<u8>>>,
    chunk_bytes: usize,
    max_entry_bytes: usize,
}

impl Shuffle {
    /// A chunk takes no further entry once it is this long. Four fit in a Kafka batch of the usual size.
    pub const CHUNK_BYTES: usize = 232 << 10;
    /// No entry may be longer, or its chunk would not fit in a Kafka record.
    pub const MAX_ENTRY_BYTES: usize = 6 << 20;

    pub fn new(partitions: usize) -> Self {
        Self {
            partitions: vec![Vec::new(); partitions],
            chunk_bytes: Self::CHUNK_BYTES,
            max_entry_bytes: Self::MAX_ENTRY_BYTES,
        }
    }

    /// For a topic whose records may be no longer than this. The last entry of a chunk can be the longest.
    pub fn with_record_bytes(self, bytes: usize) -> Self {
        let chunk_bytes = Self::CHUNK_BYTES.min(bytes / 8);
        Self { chunk_bytes, max_entry_bytes: Self::MAX_ENTRY_BYTES.min(bytes - 2 * chunk_bytes), ..self }
    }

    /// [`MAX_ENTRY_BYTES`](Self::MAX_ENTRY_BYTES), or less if the shuffle topic takes only small records.
    #[inline]
    pub fn max_entry_bytes(&self) -> usize {
        self.max_entry_bytes
    }

    /// Gives the reason for a dead letter if a row's entry would be too long.
    #[inline]
    pub fn check_entry(&self, bytes: usize) -> Result<(), String> {
        match self.max_entry_bytes {
            most if bytes <= most => Ok(()),
            Self::MAX_ENTRY_BYTES => {
                Err(format!("the row takes more than {} MiB", Self::MAX_ENTRY_BYTES >> 20))
            }
            most => Err(format!(
                "the row takes more than the {most} bytes that the shuffle topic's max.message.bytes leaves"
            )),
        }
    }

    pub fn partitions(&self) -> usize {
        self.partitions.len()
    }

    /// The partition that owns a key. A key's saved state lies in that partition, so the routing must never change.
    #[inline]
    pub fn route(&self, key: &[u8]) -> usize {
        self.route_hash(xxh3_64(key))
    }

    /// As [`route`](Self::route), for a caller that has a stable hash already.
    #[inline]
    pub fn route_hash(&self, hash: u64) -> usize {
        ((u128::from(hash) * self.partitions.len() as u128) >> 64) as usize
    }

    /// The buffer to append one whole entry to. A partition's entries arrive in order, and none is split.
    #[inline]
    pub fn entry(&mut self, partition: usize) -> &mut Vec<u8> {
        let chunks = &mut self.partitions[partition];
        if chunks.last().is_none_or(|chunk| chunk.len() >= self.chunk_bytes) {
            // After a full chunk the next is likely to fill too, so it gets its whole size at once.
            chunks.push(Vec::with_capacity(if chunks.is_empty() { 0 } else { self.chunk_bytes + 1024 }));
        }
        let last = chunks.len() - 1;
        &mut chunks[last]
    }

    pub fn bytes(&self) -> usize {
        self.partitions.iter().flatten().map(Vec::len).sum()
    }

    pub fn take(&mut self, partition: usize) -> Vec<Vec<u8>> {
        std::mem::take(&mut self.partitions[partition])
    }
}
