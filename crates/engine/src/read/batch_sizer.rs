//! Keeps a fetch from filling a commit, when each record makes much output.

/// Works out how many records to take at once, so that what they turn into stays within a number of bytes.
#[derive(Debug)]
pub struct BatchSizer {
    pub records: usize,
    most: usize,
}

impl BatchSizer {
    /// `first` is the number of records to take while nothing is known of what they turn into.
    pub fn new(first: usize, most: usize) -> Self {
        Self { records: first, most }
    }

    pub fn note(&mut self, records: usize, made_bytes: usize, max_bytes: usize) {
        if records > 0 {
            let fitting = max_bytes.saturating_mul(records) / made_bytes.max(1);
            self.records = fitting.min(self.records.saturating_mul(2)).clamp(1, self.most);
        }
    }
}
