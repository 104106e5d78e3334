//! When a step commits. A transaction costs the broker far more than a row does, so each should be worth it.

use tidemark_core::{EventTime, Span};

use crate::timer::Every;

/// The records of one upstream transaction arrive within this long of each other, on their several partitions.
/// Waiting for them all makes one commit of them.
const SETTLE: Span = Span::millis(3);

/// While a few offsets are unread, the input counts as paused only after this long with no record.
const PAUSE: Span = Span::millis(20);

/// A step that has only offsets to commit, and no output, commits them this often.
const OFFSETS_INTERVAL: Span = Span::seconds(1);

/// A step that is working off a backlog commits this often, unless its trigger is longer or a commit is full.
const CATCH_UP: Span = Span::seconds(2);

/// How soon a step needs a commit.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum CommitNeed {
    Nothing,
    /// Only offsets have moved.
    Later,
    /// At the trigger, or when input pauses.
    Soon,
    Now,
}

/// How much of the input is left to read.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Unread {
    /// Nothing is unread, and the run ends here.
    Ended,
    /// Nothing is unread, and the last upstream transaction has arrived whole.
    NothingMore,
    Nothing,
    Little,
    Much,
}

pub struct CommitTrigger {
    /// Whether the step waits for its trigger. A step that does not commits as input arrives, so that delays do not
    /// add up along a chain of jobs.
    waits_for_trigger: bool,
    /// The trigger's period. It starts at the last commit; for a step that does not wait for it, at the first new
    /// work after that commit.
    trigger: Every,
    offsets_interval: Every,
    settle: Every,
    pause: Every,
    /// Runs from when a backlog was seen until the next commit, or until the step has caught up.
    catch_up: Option<Every>,
    need: CommitNeed,
}

impl CommitTrigger {
    pub fn new(trigger: Span, waits_for_trigger: bool) -> Self {
        let [trigger, offsets_interval, settle, pause] =
            [trigger, OFFSETS_INTERVAL, SETTLE, PAUSE].map(Every::new);
        Self {
            waits_for_trigger,
            trigger,
            offsets_interval,
            settle,
            pause,
            catch_up: None,
            need: CommitNeed::Nothing,
        }
    }

    pub fn fetched(&mut self, now: EventTime) {
        self.settle.done(now);
        self.pause.done(now);
    }

    /// Puts the next commit off. Its rows are old anyway, and fewer commits work the backlog off sooner.
    pub fn found_backlog(&mut self, now: EventTime) {
        if self.catch_up.is_none() {
            self.catch_up.insert(Every::new(CATCH_UP)).done(now);
        }
    }

    pub fn caught_up(&mut self) {
        self.catch_up = None;
    }

    pub fn committed(&mut self, now: EventTime) {
        self.catch_up = None;
        self.trigger.done(now);
        self.offsets_interval.done(now);
        self.need = CommitNeed::Nothing;
    }

    /// How long until the step is to commit, or `None` if there is nothing to commit.
    pub fn wait(
        &mut self,
        need: CommitNeed,
        unread: impl FnOnce() -> Unread,
        now: EventTime,
    ) -> Option<Span> {
        if std::mem::replace(&mut self.need, need) < CommitNeed::Soon
            && need == CommitNeed::Soon
            && !self.waits_for_trigger
        {
            self.trigger.done(now);
        }
        let trigger = self.trigger.remaining(now);
        let put_off = self.catch_up.as_ref().map_or(Span::ZERO, |catch_up| catch_up.remaining(now));
        Some(match need {
            CommitNeed::Nothing => return None,
            CommitNeed::Now => Span::ZERO,
            CommitNeed::Later | CommitNeed::Soon => match unread() {
                Unread::Ended => Span::ZERO,
                _ if put_off > Span::ZERO => trigger.max(put_off),
                _ if need == CommitNeed::Later => trigger.max(self.offsets_interval.remaining(now)),
                Unread::NothingMore if !self.waits_for_trigger => Span::ZERO,
                Unread::Nothing if !self.waits_for_trigger => trigger.min(self.settle.remaining(now)),
                Unread::Little if !self.waits_for_trigger => trigger.min(self.pause.remaining(now)),
                _ => trigger,
            },
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The wait in milliseconds, when a fetch has just given records 50 ms after a commit.
    fn wait(waits_for_trigger: bool, need: CommitNeed, unread: Unread) -> Option<i64> {
        let (mut trigger, now) =
            (CommitTrigger::new(Span::millis(200), waits_for_trigger), EventTime::from_millis(50));
        trigger.committed(EventTime(0));
        trigger.fetched(now);
        trigger.wait(need, || unread, now).map(|span| span.0 / 1000)
    }

    #[test]
    fn a_step_on_a_source_keeps_to_its_trigger() {
        assert_eq!(wait(true, CommitNeed::Soon, Unread::Nothing), Some(150));
        assert_eq!(wait(true, CommitNeed::Soon, Unread::Ended), Some(0));
        assert_eq!(wait(true, CommitNeed::Now, Unread::Much), Some(0));
        assert_eq!(wait(true, CommitNeed::Nothing, Unread::Ended), None);
    }

    #[test]
    fn a_later_step_waits_only_for_the_rest_of_what_is_arriving() {
        assert_eq!(wait(false, CommitNeed::Soon, Unread::NothingMore), Some(0));
        assert_eq!(wait(false, CommitNeed::Soon, Unread::Nothing), Some(3));
        assert_eq!(wait(false, CommitNeed::Soon, Unread::Little), Some(20));
        assert_eq!(wait(false, CommitNeed::Soon, Unread::Much), Some(200));
        assert_eq!(wait(false, CommitNeed::Later, Unread::Nothing), Some(950));
    }

    #[test]
    fn a_backlog_puts_a_commit_off_until_it_is_full_or_the_step_has_caught_up() {
        let (mut trigger, at) = (CommitTrigger::new(Span::millis(200), true), EventTime::from_millis);
        trigger.committed(at(0));
        trigger.found_backlog(at(100));
        trigger.found_backlog(at(900));
        assert_eq!(trigger.wait(CommitNeed::Soon, || Unread::Much, at(1000)), Some(Span::millis(1100)));
        assert_eq!(trigger.wait(CommitNeed::Now, || Unread::Much, at(1000)), Some(Span::ZERO));
        trigger.caught_up();
        assert_eq!(trigger.wait(CommitNeed::Soon, || Unread::Nothing, at(1000)), Some(Span::ZERO));
    }

    #[test]
    fn input_that_never_pauses_is_committed_each_trigger() {
        let mut trigger = CommitTrigger::new(Span::millis(200), false);
        let due = (0..1000).map(EventTime::from_millis).filter(|now| {
            trigger.fetched(*now);
            let is_due = trigger.wait(CommitNeed::Soon, || Unread::Nothing, *now) == Some(Span::ZERO);
            if is_due {
                trigger.committed(*now);
            }
            is_due
        });
        assert_eq!(due.map(EventTime::as_millis).collect::<Vec<_>>(), [200, 401, 602, 803]);
    }
}
