//! Which field is the event time.

use tidemark_core::{DataType, Envelope};

use super::guess::Guess;
use super::sample::Sample;
use super::words::{BOOKKEEPING, EVENT_TIMES, has_word};

pub struct EventTimeGuess<'a> {
    pub field: &'a Guess,
    /// Names the others that could be meant.
    pub doubt: Option<String>,
}

pub fn choose<'a>(sample: &Sample, fields: &'a [Guess]) -> Option<EventTimeGuess<'a>> {
    // A delete has only the row's key, however few of them the sample has.
    let is_there = |field: &Guess| match sample.envelope {
        Some(Envelope::Debezium) => field.missing == 0,
        _ => field.is_rarely_missing(sample.rows),
    };
    let times =
        Vec::from_iter(fields.iter().filter(|field| field.ty == DataType::Timestamp && is_there(field)));
    let rank = |field: &&&Guess| {
        let is_bookkeeping = field.source.starts_with('_') || has_word(&field.name, BOOKKEEPING);
        // Of the rest, the one with the most distinct values is most likely the event's own.
        (!is_bookkeeping, EVENT_TIMES.contains(&field.name.as_str()), field.distinct)
    };
    let field = *times.iter().rev().max_by_key(rank)?;
    let others = Vec::from_iter(
        times.iter().filter(|other| other.name != field.name).map(|other| format!("`{}`", other.name)),
    );
    let doubt = (!others.is_empty())
        .then(|| format!("is taken as the event time; check that it is not {}", others.join(" or ")));
    Some(EventTimeGuess { field, doubt })
}
