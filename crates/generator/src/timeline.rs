//! A run's times, with the relative ones worked out.

use std::ops::Range;

use anyhow::ensure;
use tidemark_core::{EventTime, Span};

use crate::options::{Incident, Options, When};

/// 1970 up to the last days of 9999: what four digits of year can spell.
const CALENDAR: Range<EventTime> = EventTime(0)..EventTime(253_402_000_000_000_000);
/// Long enough for a detector to have learnt what is normal.
const CALM_BEFORE_INCIDENT: Span = Span::hours(1);

pub(crate) struct Timeline {
    pub(crate) start: EventTime,
    pub(crate) until: EventTime,
    pub(crate) incident: Option<(Incident, Range<EventTime>)>,
}

impl Timeline {
    pub(crate) fn new(options: &Options, now: EventTime) -> anyhow::Result<Self> {
        let resolve = |when, base: EventTime| match when {
            When::At(time) => time,
            When::Ago(span) => now - span,
            When::After(span) => base + span,
        };
        let start = options.start.map_or(now, |when| resolve(when, now));
        ensure!(CALENDAR.contains(&start), "the start, {start}, must be in the years 1970 to 9999");
        let until = options.until.map(|when| resolve(when, start));
        let counted = options.count.map(|count| start + options.time_for(count));
        let end = until.into_iter().chain(counted).min();
        let until = until.unwrap_or(CALENDAR.end).min(CALENDAR.end);
        ensure!(until > start, "--until ({until}) must be after --start ({start})");

        let mut incident = None;
        if let Some(kind) = options.incident {
            let calm = end.map_or(CALM_BEFORE_INCIDENT, |end| Span((end - start).0 / 3 * 2));
            let from = options.incident_at.map_or(start + calm, |when| resolve(when, start));
            let to = from + options.incident_for;
            ensure!(to > start, "the incident would be over at {to}, before the start at {start}");
            if let Some(end) = end {
                ensure!(from < end, "the incident would begin at {from}, after the run's end at {end}");
            }
            incident = Some((kind, from..to));
        }
        Ok(Self { start, until, incident })
    }
}
