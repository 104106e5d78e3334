//! What a step gives back: rows, rejects, late rows, and the account of every row that came in.

use std::ops::AddAssign;

use crate::{Batch, EventTime, Field, RowId};

/// Where a record came from.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Origin {
    Kafka {
        topic: String,
        partition: i32,
        offset: i64,
    },
    File {
        path: String,
        line: u64,
    },
    /// The job made the row itself, as a window's result or a joined pair.
    Computed,
}

/// A dead letter.
#[derive(Clone, Debug, PartialEq)]
pub struct Reject {
    /// Names the field and the value.
    pub reason: String,
    pub origin: Origin,
    pub payload: Vec<u8>,
    /// With `id`, the same whenever this reject is found again.
    pub time: EventTime,
    pub id: RowId,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Late {
    /// The row's event time, or the start of the window of a partial result.
    pub time: EventTime,
    pub watermark: EventTime,
    /// How many input rows this stands for.
    pub rows: u64,
    /// A JSON object: the row, or the partial result.
    pub row: String,
    /// The row's identity. A partial result has none.
    pub id: Option<RowId>,
}

/// Each input row is counted under exactly one outcome, by the step that settles its fate.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Counts {
    pub used: u64,
    pub filtered: u64,
    pub duplicate: u64,
    pub late: u64,
    pub rejected: u64,
}

impl Counts {
    pub fn by_outcome(&self) -> [(&'static str, u64); 5] {
        [
            ("used", self.used),
            ("filtered", self.filtered),
            ("duplicate", self.duplicate),
            ("late", self.late),
            ("rejected", self.rejected),
        ]
    }

    pub fn total(&self) -> u64 {
        self.by_outcome().iter().map(|(_, count)| count).sum()
    }
}

impl AddAssign for Counts {
    fn add_assign(&mut self, other: Self) {
        self.used += other.used;
        self.filtered += other.filtered;
        self.duplicate += other.duplicate;
        self.late += other.late;
        self.rejected += other.rejected;
    }
}

#[derive(Debug)]
pub struct Output {
    /// In the columns of the job's stream.
    pub rows: Batch,
    /// Push here directly only for a computed row, whose input rows are counted already.
    pub rejects: Vec<Reject>,
    pub late: Vec<Late>,
    pub counts: Counts,
}

impl Output {
    /// An operator with more to emit than this stops, and is called again.
    pub const FULL_ROWS: usize = 16_384;

    pub fn new(fields: &[Field]) -> Self {
        Self { rows: Batch::new(fields), rejects: Vec::new(), late: Vec::new(), counts: Counts::default() }
    }

    pub fn is_full(&self) -> bool {
        self.rows.len() >= Self::FULL_ROWS
    }

    /// Reports and counts an input row that cannot be used.
    pub fn reject(&mut self, reject: Reject) {
        self.counts.rejected += 1;
        self.rejects.push(reject);
    }

    /// Reports and counts input rows that came too late.
    pub fn report_late(&mut self, late: Late) {
        self.counts.late += late.rows;
        self.late.push(late);
    }
}
