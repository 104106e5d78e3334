//! Decides which ids are worth a request. Garbage that starts with a zero byte has a new id in every record.
//!
//! Any id is asked for until many have turned out unknown. After that only likely ones are: a registry numbers
//! its schemas in turn, so a real id is near the newest, however many false ones come.

use std::collections::{HashMap, HashSet};
use std::time::{Duration, Instant};

use tidemark_formats::SchemaId;

/// How many unknown ids may be asked for at once, and how soon after that one more may be.
const BURST: u32 = 50;
const PAUSE: Duration = Duration::from_secs(1);
/// A likely id is at most this far above the newest known one, and at most this far below it.
const AHEAD: u32 = 20;
const BEHIND: u32 = 10_000;
/// How long an id stays unknown without being asked for again. One above the newest may soon be registered.
const FORGET_NEW: Duration = Duration::from_secs(3);
const FORGET_OLD: Duration = Duration::from_secs(600);
/// How often the registry's subjects are listed during a flood.
const LIST_EVERY: Duration = Duration::from_secs(60);

#[derive(Debug, PartialEq, Eq)]
pub enum Verdict {
    Ask,
    /// The registry said so a moment ago.
    Unknown,
    /// Tell [`listed`](UnknownIds::listed) the newest id of each subject, and ask for a verdict again.
    List,
    Unlikely,
}

#[derive(Default)]
pub struct UnknownIds {
    /// Each with the time at which it is forgotten.
    unknown: HashMap<SchemaId, Instant>,
    /// When all unknown ids so far will have been made up for, at one each `PAUSE`.
    paid_at: Option<Instant>,
    listed_at: Option<Instant>,
    newest: u32,
    listed: HashSet<SchemaId>,
}

impl UnknownIds {
    pub fn verdict(&self, id: SchemaId, now: Instant) -> Verdict {
        if self.unknown.get(&id).is_some_and(|until| now < *until) {
            Verdict::Unknown
        } else if self.is_likely(id) || self.paid_at.is_none_or(|paid_at| paid_at < now + BURST * PAUSE) {
            Verdict::Ask
        } else if self.listed_at.is_none_or(|listed_at| listed_at + LIST_EVERY < now) {
            Verdict::List
        } else {
            Verdict::Unlikely
        }
    }

    fn is_likely(&self, id: SchemaId) -> bool {
        let near = self.newest.saturating_sub(BEHIND)..=self.newest.saturating_add(AHEAD);
        matches!(id, SchemaId::Number(number) if near.contains(&number)) || self.listed.contains(&id)
    }

    pub fn found(&mut self, id: SchemaId) {
        if let SchemaId::Number(number) = id {
            self.newest = self.newest.max(number);
        }
    }

    pub fn listed(&mut self, ids: Vec<SchemaId>, now: Instant) {
        ids.iter().for_each(|id| self.found(*id));
        (self.listed, self.listed_at) = (ids.into_iter().collect(), Some(now));
    }

    pub fn missed(&mut self, id: SchemaId, now: Instant) {
        if !self.is_likely(id) {
            self.paid_at = Some(self.paid_at.map_or(now, |paid_at| paid_at.max(now)) + PAUSE);
        }
        let is_old = matches!(id, SchemaId::Number(number) if number < self.newest) && self.is_likely(id);
        self.unknown.retain(|_, until| now < *until);
        self.unknown.insert(id, now + if is_old { FORGET_OLD } else { FORGET_NEW });
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Counts the requests for ids that are all unknown, which come a millisecond apart.
    fn flood(unknown: &mut UnknownIds, ids: impl Iterator<Item = u32>, mut now: Instant) -> usize {
        let is_asked = |number: &u32| {
            now += Duration::from_millis(1);
            let id = SchemaId::Number(*number);
            if unknown.verdict(id, now) == Verdict::List {
                unknown.listed(vec![SchemaId::Number(100_040), SchemaId::Guid(7)], now);
            }
            let is_asked = unknown.verdict(id, now) == Verdict::Ask;
            is_asked.then(|| unknown.missed(id, now)).is_some()
        };
        ids.filter(is_asked).count()
    }

    #[test]
    fn a_flood_costs_few_requests_and_real_ids_are_still_asked_for() {
        let (mut unknown, now) = (UnknownIds::default(), Instant::now());
        assert_eq!(flood(&mut unknown, 1_000_000..1_010_000, now), 60);
        let later = now + Duration::from_secs(10);
        for id in [SchemaId::Number(100_001), SchemaId::Number(100_041), SchemaId::Guid(7)] {
            assert_eq!(unknown.verdict(id, later), Verdict::Ask);
        }
        assert_eq!(unknown.verdict(SchemaId::Guid(8), later), Verdict::Unlikely);
    }

    #[test]
    fn one_unknown_id_is_asked_for_again_every_few_seconds() {
        assert_eq!(flood(&mut UnknownIds::default(), std::iter::repeat_n(5, 10_000), Instant::now()), 4);
    }
}
