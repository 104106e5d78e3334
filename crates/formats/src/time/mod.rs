//! Times in the spellings that producers and spreadsheets use.

mod epoch;
mod iso;
mod local;
mod spelled;

use jiff::fmt::strtime;
use jiff::tz::TimeZone;
use tidemark_core::EventTime;

use crate::problem::{Problem, quote_bytes};
use epoch::Unit;
use iso::IsoReader;
pub(crate) use local::local_micros;
pub(crate) use spelled::DayOrder;

/// From the start of 1900 to the end of 2299, which is what ClickHouse can hold.
pub(crate) const YEARS: std::ops::Range<i64> = -2_208_988_800_000_000..10_413_792_000_000_000;

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("`{text}` {problem}")]
pub struct TimeError {
    text: String,
    problem: Problem,
}

/// Reads a time in any spelling that needs no `format`. `zone` applies if the text names none.
pub fn parse_time(text: &str, zone: &TimeZone) -> Result<EventTime, TimeError> {
    let time = TimeReader::new(None, zone.clone()).read(text.trim());
    time.map_err(|problem| TimeError { text: quote_bytes(text.as_bytes()), problem })
}

#[derive(Clone, Debug)]
enum Format {
    Any,
    Count(Unit),
    Pattern(String),
}

#[derive(Clone, Debug)]
pub(crate) struct TimeReader {
    format: Format,
    zone: TimeZone,
    iso: IsoReader,
    /// How to read 03/04/2025, where the rest of the input has settled it.
    pub order: Option<DayOrder>,
}

impl TimeReader {
    pub fn new(format: Option<&str>, zone: TimeZone) -> Self {
        let format = format.map_or(Format::Any, |format| {
            Unit::named(format).map_or_else(|| Format::Pattern(format.to_owned()), Format::Count)
        });
        Self { format, iso: IsoReader::new(zone.clone()), zone, order: None }
    }

    /// The common spellings of ISO 8601, quickly. `None` leaves the text to [`read`](Self::read).
    #[inline(always)]
    pub fn quick(&mut self, text: &[u8]) -> Option<EventTime> {
        // A file's times reach the decoder in Tidemark's own spelling, whatever the `format`.
        let applies =
            matches!(self.format, Format::Any) || matches!(text.len(), 24 | 27) && text.ends_with(b"Z");
        if applies {
            self.iso.read(text).filter(|micros| YEARS.contains(micros)).map(EventTime)
        } else {
            None
        }
    }

    /// Today's epoch seconds and milliseconds, quickly, from a number in millionths.
    #[inline(always)]
    pub fn quick_count(&self, millionths: i128) -> Option<EventTime> {
        const SECONDS: std::ops::Range<i64> = 1_000_000_000_000_000..10_000_000_000_000_000;
        let number = u64::try_from(millionths).ok()?;
        let micros = |count: u64| i64::try_from(count).ok().filter(|micros| SECONDS.contains(micros));
        match self.format {
            Format::Any => micros(number).or_else(|| micros(number / 1000)),
            Format::Count(Unit::Seconds) => micros(number),
            Format::Count(Unit::Millis) => micros(number / 1000),
            _ => None,
        }
        .map(EventTime)
    }

    /// As `quick_count`, for a whole number.
    #[inline(always)]
    pub fn quick_whole(&self, count: i64) -> Option<EventTime> {
        self.quick_count(i128::from(count) * 1_000_000)
    }

    pub fn read(&mut self, text: &str) -> Result<EventTime, Problem> {
        if let Some(time) = self.quick(text.as_bytes()) {
            return Ok(time);
        }
        let micros = match &self.format {
            Format::Any if epoch::is_number(text) => Unit::of(text)?.micros(text, &self.zone),
            Format::Any => spelled::read(text, self.order, &self.zone),
            Format::Count(unit) if epoch::is_number(text) => unit.micros(text, &self.zone),
            Format::Count(_) => self.iso.read(text.as_bytes()).ok_or(Problem::OtherFormat),
            Format::Pattern(pattern) => by_pattern(pattern, text, &self.zone).ok_or(Problem::OtherFormat),
        }?;
        if YEARS.contains(&micros) { Ok(EventTime(micros)) } else { Err(Problem::OutOfYears) }
    }

    /// Whether `text` is a time with the day first, and with the month first, if it has such a date.
    pub fn readings(&self, text: &str) -> Option<[bool; 2]> {
        let read = |order| spelled::read(text, Some(order), &self.zone).ok();
        if !is_slashed(text) || !matches!(self.format, Format::Any) {
            return None;
        }
        let (day_first, month_first) = (read(DayOrder::DayFirst), read(DayOrder::MonthFirst));
        (day_first != month_first).then_some([day_first.is_some(), month_first.is_some()])
    }
}

/// Whether the text starts like `03/04/2025` or `3-4-2025`: a date whose year comes last.
pub(crate) fn is_slashed(text: &str) -> bool {
    text.bytes().take(3).any(|byte| matches!(byte, b'/' | b'-'))
}

fn by_pattern(pattern: &str, text: &str, zone: &TimeZone) -> Option<i64> {
    let parts = strtime::parse(pattern, text).ok()?;
    if parts.iana_time_zone().is_some() {
        return Some(parts.to_zoned_datetime().ok()?.timestamp().as_microsecond());
    }
    if parts.offset().is_some() || parts.timestamp().is_some() {
        return Some(parts.to_timestamp().ok()?.as_microsecond());
    }
    // A pattern can only match the `Z` of UTC as a plain letter.
    let zone = if pattern.ends_with('Z') || pattern.ends_with("UTC") { &TimeZone::UTC } else { zone };
    local_micros(parts.to_datetime().ok()?, zone).ok()
}
