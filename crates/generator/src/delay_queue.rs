//! A queue whose items come out when their time is due.

use std::collections::BTreeMap;

use tidemark_core::EventTime;

/// Items with the same time come out in the order they went in.
pub(crate) struct DelayQueue<T> {
    items: BTreeMap<(EventTime, u64), T>,
    added: u64,
    /// The time of the earliest item. It is cached, because `take` is called for each event.
    next: EventTime,
}

impl<T> DelayQueue<T> {
    pub(crate) fn new() -> Self {
        Self { items: BTreeMap::new(), added: 0, next: EventTime::MAX }
    }

    pub(crate) fn add(&mut self, due: EventTime, item: T) {
        self.items.insert((due, self.added), item);
        self.added += 1;
        self.next = self.next.min(due);
    }

    /// The earliest item and its time, if that is not after `now`.
    pub(crate) fn take(&mut self, now: EventTime) -> Option<(EventTime, T)> {
        if self.next > now {
            return None;
        }
        let ((due, _), item) = self.items.pop_first()?;
        self.next = self.items.first_key_value().map_or(EventTime::MAX, |((due, _), _)| *due);
        Some((due, item))
    }
}
