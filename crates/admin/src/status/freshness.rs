//! How up to date a job is, which its lag in records does not tell.

use tidemark_core::{EventTime, Span};
use tidemark_engine::failure::Result;

/// A running job may leave a record unread for this long beyond its trigger, as in a rebalance.
pub(super) const PATIENCE: Span = Span::seconds(30);

/// A timestamp that is older than this is taken for a producer's mistake.
const OLDEST_BELIEVED: Span = Span::days(3650);

/// The search for a record's age ends once it is known to within this factor.
const PRECISION: f64 = 1.01;

#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct Freshness {
    /// The newest event time that the job has read from a declared stream.
    pub newest_event: Option<EventTime>,
    /// About when the oldest record that the job has not committed reached Kafka. `None` while the job keeps up.
    pub waiting_since: Option<EventTime>,
}

/// The age of the oldest unread record, if that is at least `least`. Kafka's time index only answers whether
/// there is such a record of a given age, so the age is found by halving.
pub(super) fn age_of_oldest(least: Span, has_older: impl Fn(Span) -> Result<bool>) -> Result<Option<Span>> {
    if !has_older(least)? || has_older(OLDEST_BELIEVED)? {
        return Ok(None);
    }
    let (mut low, mut high) = (least.0 as f64, OLDEST_BELIEVED.0 as f64);
    while high / low > PRECISION {
        let middle = (low * high).sqrt();
        *if has_older(Span(middle as i64))? { &mut low } else { &mut high } = middle;
    }
    Ok(Some(Span(high as i64)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_age_is_found_to_a_hundredth_and_is_never_too_low() {
        let find = |age: Span| age_of_oldest(PATIENCE, |asked| Ok(age > asked)).unwrap();
        for age in [Span::seconds(31), Span::minutes(40), Span::days(400)] {
            let found = find(age).unwrap();
            assert!(found >= age && found.0 <= age.0 + age.0 / 100, "{found} for {age}");
        }
        assert_eq!([find(Span::seconds(29)), find(Span::days(20_000))], [None, None]);
    }
}
