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
    /// `time` and `id` are the same each time that this record is rejected, so a sink can tell a repeat.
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
    /// [`reject`](Self::reject) adds to this and counts the row. Push here directly only for a computed row, whose
    /// input rows are counted already.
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

    /// Whether it has reached the default [`OutputLimit`].
    pub fn is_full(&self) -> bool {
        OutputLimit::default().is_reached(self)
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

/// How much one call of an operator should put in its [`Output`] before it stops, to be called again.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct OutputLimit {
    rows: usize,
    bytes: usize,
    /// What a row takes in a Kafka record beyond its values.
    row_overhead: usize,
}

impl Default for OutputLimit {
    fn default() -> Self {
        Self::new(16 << 20, &[])
    }
}

impl OutputLimit {
    /// Is never reached.
    pub const NONE: Self = Self { rows: usize::MAX, bytes: usize::MAX, row_overhead: 0 };
    /// An operator also stops after this many groups, rows or time-outs, even if they gave no output.
    pub const MAX_STEPS: usize = 1 << 16;

    /// A record's header and framing.
    const RECORD_OVERHEAD: usize = 100;
    /// A column's quotes and separators in JSON, and the digits beyond its size in memory.
    const COLUMN_OVERHEAD: usize = 8;
    /// A dead letter's record without its reason and payload.
    const REJECT_OVERHEAD: usize = 300;

    /// About this many bytes of Kafka records, for rows with these columns. An empty output is always below it.
    pub fn new(bytes: usize, fields: &[Field]) -> Self {
        let names: usize = fields.iter().map(|field| field.name.len() + Self::COLUMN_OVERHEAD).sum();
        Self { rows: Output::FULL_ROWS, bytes: bytes.max(1), row_overhead: Self::RECORD_OVERHEAD + names }
    }

    /// Cheap enough to ask after each row.
    #[inline]
    pub fn is_reached(&self, out: &Output) -> bool {
        let (rows, rejects) = (out.rows.len(), out.rejects.len());
        // The last dead letter stands for all of them, since adding them up each time would be quadratic.
        let reject = out.rejects.last().map_or(0, |last| last.reason.len() + last.payload.len());
        let bytes = out.rows.bytes() + rows * self.row_overhead + rejects * (Self::REJECT_OVERHEAD + reject);
        rows.max(rejects) >= self.rows || bytes >= self.bytes
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{DataType, Value};

    fn rows_until(limit: OutputLimit, fields: &[Field], text: &str) -> usize {
        let mut out = Output::new(fields);
        while !limit.is_reached(&out) {
            out.rows.push(EventTime(0), RowId(0), [Value::from(text)].as_slice());
        }
        out.rows.len()
    }

    #[test]
    fn an_output_is_full_by_its_rows_or_by_their_bytes_with_the_columns_names() {
        let [short, long] = [1, 10_000].map(|length| [Field::required("n".repeat(length), DataType::String)]);
        assert_eq!(rows_until(OutputLimit::default(), &short, "x"), Output::FULL_ROWS);
        assert_eq!(rows_until(OutputLimit::default(), &short, &"x".repeat(1 << 20)), 16);
        assert_eq!(rows_until(OutputLimit::new(100_000, &long), &long, "x"), 10);
        assert_eq!(rows_until(OutputLimit::new(0, &short), &short, "x"), 1);
    }
}
