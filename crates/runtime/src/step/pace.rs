//! When a step commits. A transaction costs the broker far more than a row does, so each should be worth it.

use tidemark_core::{EventTime, Span};

use super::Need;
use crate::clock::Every;

/// The partitions of one transaction come within this of each other, and should go on as one.
const SETTLE: Span = Span::millis(3);

/// With a little unread, a pause may be the fetch's doing, unless it lasts this long.
const PAUSE: Span = Span::millis(20);

/// How long offsets wait that nobody downstream is waiting for.
const LEISURE: Span = Span::seconds(1);

/// How much of the input is left to read.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Unread {
    /// And no more is to be read, in a run that ends with its input.
    Ended,
    /// And none is about to arrive.
    NothingMore,
    Nothing,
    Little,
    Much,
}

pub(super) struct Pace {
    /// Whether it waits for its trigger. The others commit as input arrives, so that delays do not add up.
    is_paced: bool,
    /// Runs from the last commit; if not paced, from the first news after it.
    trigger: Every,
    leisure: Every,
    settle: Every,
    pause: Every,
    need: Need,
}

impl Pace {
    pub fn new(trigger: Span, is_paced: bool) -> Self {
        let [trigger, leisure, settle, pause] = [trigger, LEISURE, SETTLE, PAUSE].map(Every::new);
        Self { is_paced, trigger, leisure, settle, pause, need: Need::Nothing }
    }

    pub fn fetched(&mut self, now: EventTime) {
        self.settle.done(now);
        self.pause.done(now);
    }

    pub fn committed(&mut self, now: EventTime) {
        self.trigger.done(now);
        self.leisure.done(now);
        self.need = Need::Nothing;
    }

    /// How long until it is to commit, if there is anything to.
    pub fn wait(&mut self, need: Need, unread: impl FnOnce() -> Unread, now: EventTime) -> Option<Span> {
        if std::mem::replace(&mut self.need, need) < Need::Soon && need == Need::Soon && !self.is_paced {
            self.trigger.done(now);
        }
        let trigger = self.trigger.remaining(now);
        Some(match need {
            Need::Nothing => return None,
            Need::Now => Span::ZERO,
            Need::Later | Need::Soon => match unread() {
                Unread::Ended => Span::ZERO,
                _ if need == Need::Later => trigger.max(self.leisure.remaining(now)),
                Unread::NothingMore if !self.is_paced => Span::ZERO,
                Unread::Nothing if !self.is_paced => trigger.min(self.settle.remaining(now)),
                Unread::Little if !self.is_paced => trigger.min(self.pause.remaining(now)),
                _ => trigger,
            },
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The wait in milliseconds, when a fetch has just given records 50 ms after a commit.
    fn wait(is_paced: bool, need: Need, unread: Unread) -> Option<i64> {
        let (mut pace, now) = (Pace::new(Span::millis(200), is_paced), EventTime::from_millis(50));
        pace.committed(EventTime(0));
        pace.fetched(now);
        pace.wait(need, || unread, now).map(|span| span.0 / 1000)
    }

    #[test]
    fn a_step_on_a_source_keeps_to_its_trigger() {
        assert_eq!(wait(true, Need::Soon, Unread::Nothing), Some(150));
        assert_eq!(wait(true, Need::Soon, Unread::Ended), Some(0));
        assert_eq!(wait(true, Need::Now, Unread::Much), Some(0));
        assert_eq!(wait(true, Need::Nothing, Unread::Ended), None);
    }

    #[test]
    fn a_later_step_waits_only_for_the_rest_of_what_is_arriving() {
        assert_eq!(wait(false, Need::Soon, Unread::NothingMore), Some(0));
        assert_eq!(wait(false, Need::Soon, Unread::Nothing), Some(3));
        assert_eq!(wait(false, Need::Soon, Unread::Little), Some(20));
        assert_eq!(wait(false, Need::Soon, Unread::Much), Some(200));
        assert_eq!(wait(false, Need::Later, Unread::Nothing), Some(950));
    }

    #[test]
    fn input_that_never_pauses_is_committed_each_trigger() {
        let mut pace = Pace::new(Span::millis(200), false);
        let due = (0..1000).map(EventTime::from_millis).filter(|now| {
            pace.fetched(*now);
            let is_due = pace.wait(Need::Soon, || Unread::Nothing, *now) == Some(Span::ZERO);
            if is_due {
                pace.committed(*now);
            }
            is_due
        });
        assert_eq!(due.map(EventTime::as_millis).collect::<Vec<_>>(), [200, 401, 602, 803]);
    }
}
