//! Functions of time. A length of time is a decimal number of seconds.

use jiff::civil::{Date, DateTime, Time};
use jiff::fmt::strtime::{self, BrokenDownTime};
use jiff::fmt::temporal::Pieces;
use jiff::tz::TimeZone;
use jiff::{Timestamp, ToSpan};

use super::arguments::{Arguments, int_of, text_of};
use super::error::{EvalError, Evaluated, Quoted};
use crate::{Decimal, EventTime, Span, Value};

/// 0001-01-01, before which other systems do not agree on the calendar.
const EARLIEST: EventTime = EventTime(-62_135_596_800_000_000);

/// The time is always the first argument.
#[derive(Clone, Debug)]
pub enum TimeOp {
    Add,
    Subtract,
    /// The seconds from the second time to the first.
    Difference,
    /// From a count of units of this length since the epoch.
    FromEpoch(Span),
    ToEpoch(Span),
    Truncate(TimeUnit, TimeZone),
    Extract(TimePart, TimeZone),
    /// By the `strftime` pattern in the second argument.
    Format(TimeZone),
    /// By the `strftime` pattern in the second argument, or as ISO 8601.
    Parse(TimeZone),
}

#[derive(Clone, Copy, Debug)]
pub enum TimeUnit {
    /// A length that divides an hour.
    Within(Span),
    Day,
    /// From Monday.
    Week,
    /// A number of months that divides a year.
    Months(i8),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TimePart {
    Year,
    Quarter,
    Month,
    /// Of the ISO calendar.
    Week,
    Day,
    /// Sunday is 1.
    DayOfWeek,
    /// Monday is 1.
    IsoDayOfWeek,
    DayOfYear,
    Hour,
    Minute,
    Second,
    /// Seconds since the epoch, with their fraction.
    Epoch,
}

impl TimeOp {
    pub(super) fn apply(&self, [first, second, _]: &Arguments<'_>) -> Evaluated<'static> {
        self.compute(first, second).ok_or_else(|| {
            let shown = Quoted(first);
            EvalError(match (self, second.as_str()) {
                (Self::Parse(_), Some(pattern)) => format!("{shown} is not a time of the form '{pattern}'"),
                (Self::Parse(_), None) => format!("{shown} is not an ISO 8601 time"),
                (Self::Format(_), Some(pattern)) => format!("{shown} cannot be written as '{pattern}'"),
                _ => format!("the time made from {shown} is outside the years 1 to 9999"),
            })
        })
    }

    fn compute(&self, first: &Value<'_>, second: &Value<'_>) -> Option<Value<'static>> {
        let micros = || first.as_time().map(|at| at.0);
        let stamp = || Timestamp::from_microsecond(micros()?).ok();
        let length = || Some(second.as_decimal()?.rescale(6)?.units);
        Some(match self {
            Self::Add => from_micros(i128::from(micros()?) + length()?)?.into(),
            Self::Subtract => from_micros(i128::from(micros()?) - length()?)?.into(),
            Self::Difference => seconds(micros()?.checked_sub(second.as_time()?.0)?).into(),
            Self::FromEpoch(unit) => from_micros(i128::from(int_of(first)?) * i128::from(unit.0))?.into(),
            Self::ToEpoch(unit) => micros()?.div_euclid(unit.0).into(),
            Self::Truncate(unit, zone) => truncate(stamp()?, *unit, zone)?.into(),
            Self::Extract(TimePart::Epoch, _) => seconds(micros()?).into(),
            Self::Extract(part, zone) => extract(zone.to_datetime(stamp()?), *part).into(),
            Self::Format(zone) => {
                strtime::format(text_of(second), &stamp()?.to_zoned_datetime(zone.clone())).ok()?.into()
            }
            Self::Parse(zone) => match second.as_str() {
                Some(pattern) => parse_with(text_of(first).trim(), pattern, zone)?.into(),
                None => parse_iso_time(text_of(first).trim(), zone)?.into(),
            },
        })
    }
}

pub(super) fn seconds(micros: i64) -> Decimal {
    Decimal::new(micros.into(), 6)
}

/// `None` outside the years 1 to 9999.
pub(super) fn from_micros(micros: i128) -> Option<EventTime> {
    let at = EventTime(i64::try_from(micros).ok()?);
    (at >= EARLIEST && Timestamp::from_microsecond(at.0).is_ok()).then_some(at)
}

fn from_stamp(stamp: Timestamp) -> Option<EventTime> {
    from_micros(stamp.as_nanosecond().div_euclid(1000))
}

/// Reads an ISO 8601 date, with or without a time. `zone` applies unless the text has an offset.
pub fn parse_iso_time(text: &str, zone: &TimeZone) -> Option<EventTime> {
    let pieces = Pieces::parse(text).ok()?;
    let zone = pieces.to_numeric_offset().map_or_else(|| zone.clone(), TimeZone::fixed);
    from_stamp(zone.to_timestamp(pieces.date().to_datetime(pieces.time().unwrap_or(Time::MIN))).ok()?)
}

fn parse_with(text: &str, pattern: &str, zone: &TimeZone) -> Option<EventTime> {
    let parts = BrokenDownTime::parse(pattern, text).ok()?;
    from_stamp(parts.to_timestamp().or_else(|_| zone.to_timestamp(parts.to_datetime()?)).ok()?)
}

fn truncate(stamp: Timestamp, unit: TimeUnit, zone: &TimeZone) -> Option<EventTime> {
    let date = || zone.to_datetime(stamp).date();
    let first_day = match unit {
        // This goes by the zone's offset and not by the wall clock, which shows one hour twice in autumn.
        TimeUnit::Within(step) => {
            let offset = Span::seconds(zone.to_offset(stamp).seconds().into());
            return from_micros(((from_stamp(stamp)? + offset).floor(step) - offset).0.into());
        }
        TimeUnit::Day => date(),
        TimeUnit::Week => date().checked_sub(weekday(date()).days()).ok()?,
        TimeUnit::Months(count) => {
            Date::new(date().year(), (date().month() - 1) / count * count + 1, 1).ok()?
        }
    };
    from_stamp(zone.to_timestamp(first_day.to_datetime(Time::MIN)).ok()?)
}

/// Monday is 0.
fn weekday(date: Date) -> i64 {
    date.weekday().to_monday_zero_offset().into()
}

fn extract(civil: DateTime, part: TimePart) -> i64 {
    match part {
        TimePart::Year => civil.year().into(),
        TimePart::Quarter => (i64::from(civil.month()) + 2) / 3,
        TimePart::Month => civil.month().into(),
        TimePart::Week => civil.date().iso_week_date().week().into(),
        TimePart::Day => civil.day().into(),
        TimePart::DayOfWeek => (weekday(civil.date()) + 1) % 7 + 1,
        TimePart::IsoDayOfWeek => weekday(civil.date()) + 1,
        TimePart::DayOfYear => civil.day_of_year().into(),
        TimePart::Hour => civil.hour().into(),
        TimePart::Minute => civil.minute().into(),
        TimePart::Second | TimePart::Epoch => civil.second().into(),
    }
}
