//! What a user writes, and what it is given.

use serde::Serialize;
use serde::de::DeserializeOwned;
use tidemark_core::codec::Reader;
use tidemark_core::{EventTime, Value};

/// Logic that is called for one key at a time.
///
/// After a crash the same calls are made again from the last commit. So all that they change must be in the
/// [`Group`], and they should depend on nothing else that changes, such as the clock.
pub trait Keyed: Send + Sync + Sized + 'static {
    /// Read from the columns of the job's input, by name. A row that does not fit is a dead letter.
    type Input: DeserializeOwned;
    /// Saved as JSON, so a field added later needs `#[serde(default)]`.
    type State: Serialize + DeserializeOwned + Send;
    /// Has the job's `fields`. One that does not fit them is a dead letter.
    type Output: Serialize;

    /// If true, a row waits until the watermark has passed it, and rows and time-outs come in the order of
    /// event time. A replay then gives the same rows as the live run. If false, rows come as they arrive.
    const IN_ORDER: bool = true;

    fn on_row(&self, row: Self::Input, group: &mut Group<'_, Self>);

    /// Called when the watermark has passed the group's time-out, which has been cleared.
    fn on_timeout(&self, _group: &mut Group<'_, Self>) {}
}

/// One key during one call. A key with neither state nor time-out is forgotten.
pub struct Group<'a, K: Keyed> {
    pub state: Option<K::State>,
    /// When to call [`Keyed::on_timeout`]. A time that has passed means at once; but one that `on_timeout`
    /// sets is dropped unless it is later than [`time`](Self::time), or if the input has ended.
    pub timeout: Option<EventTime>,
    pub(crate) key: &'a [u8],
    pub(crate) time: EventTime,
    pub(crate) emitted: Vec<K::Output>,
}

impl<K: Keyed> Group<'_, K> {
    /// The event time of the row or the time-out.
    pub fn time(&self) -> EventTime {
        self.time
    }

    /// The values of the job's `by` columns.
    pub fn key(&self) -> Vec<Value<'_>> {
        let mut key = Reader::new(self.key);
        std::iter::from_fn(|| key.value().ok()).collect()
    }

    /// Its event time is its `time` column, if the job names one, and otherwise [`time`](Self::time).
    /// A row with an earlier time than that may be late for the jobs that read it.
    pub fn emit(&mut self, row: K::Output) {
        self.emitted.push(row);
    }
}
