//! Instants and lengths of time, both in microseconds.

use std::fmt;
use std::ops::{Add, Neg, Sub};
use std::str::FromStr;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

/// Microseconds since the epoch.
///
/// As a watermark, [`MIN`](Self::MIN) means that nothing is known yet and [`MAX`](Self::MAX) that the
/// input has ended. Adding a span leaves both as they are.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct EventTime(pub i64);

impl From<SystemTime> for EventTime {
    fn from(time: SystemTime) -> Self {
        Self(time.duration_since(UNIX_EPOCH).map_or(0, |since| since.as_micros() as i64))
    }
}

impl EventTime {
    pub const MIN: Self = Self(i64::MIN);
    pub const MAX: Self = Self(i64::MAX);

    pub fn from_millis(millis: i64) -> Self {
        Self(millis.saturating_mul(1000))
    }

    pub fn as_millis(self) -> i64 {
        self.0.div_euclid(1000)
    }

    pub fn as_seconds(self) -> f64 {
        self.0 as f64 / 1e6
    }

    pub fn is_finite(self) -> bool {
        self != Self::MIN && self != Self::MAX
    }

    /// The latest multiple of `step` that is not after this time. A step of zero changes nothing.
    pub fn floor(self, step: Span) -> Self {
        let excess = self.0.checked_rem_euclid(step.0).filter(|_| self.is_finite());
        Self(self.0.saturating_sub(excess.unwrap_or(0)))
    }

    /// Appends `2025-04-20T14:32:55.000Z`, with six digits when there are microseconds.
    pub fn write(self, out: &mut Vec<u8>) {
        let stamp = jiff::Timestamp::from_microsecond(self.0).unwrap_or(if self.0 < 0 {
            jiff::Timestamp::MIN
        } else {
            jiff::Timestamp::MAX
        });
        let civil = jiff::tz::Offset::UTC.to_datetime(stamp);
        let micros = civil.subsec_nanosecond() as u32 / 1000;
        let mut text = *b"0000-00-00T00:00:00.000000";
        put_digits(&mut text[0..4], u32::from(civil.year().unsigned_abs()));
        for (at, part) in [
            (5, civil.month()),
            (8, civil.day()),
            (11, civil.hour()),
            (14, civil.minute()),
            (17, civil.second()),
        ] {
            put_digits(&mut text[at..at + 2], part as u32);
        }
        put_digits(&mut text[20..26], micros);
        if civil.year() < 0 {
            out.push(b'-');
        }
        out.extend_from_slice(if micros.is_multiple_of(1000) { &text[..23] } else { &text });
        out.push(b'Z');
    }
}

fn put_digits(slot: &mut [u8], mut number: u32) {
    for digit in slot.iter_mut().rev() {
        *digit = b'0' + (number % 10) as u8;
        number /= 10;
    }
}

impl fmt::Display for EventTime {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut text = Vec::new();
        self.write(&mut text);
        f.write_str(&String::from_utf8_lossy(&text))
    }
}

impl Add<Span> for EventTime {
    type Output = Self;

    fn add(self, span: Span) -> Self {
        if self.is_finite() { Self(self.0.saturating_add(span.0)) } else { self }
    }
}

impl Sub<Span> for EventTime {
    type Output = Self;

    fn sub(self, span: Span) -> Self {
        self + -span
    }
}

impl Sub for EventTime {
    type Output = Span;

    fn sub(self, earlier: Self) -> Span {
        Span(self.0.saturating_sub(earlier.0))
    }
}

/// A signed length of time in microseconds. Arithmetic on it saturates.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Span(pub i64);

const UNITS: [(&str, i64); 6] = [
    ("d", 86_400_000_000),
    ("h", 3_600_000_000),
    ("m", 60_000_000),
    ("s", 1_000_000),
    ("ms", 1000),
    ("us", 1),
];

impl Span {
    pub const ZERO: Self = Self(0);

    pub const fn millis(count: i64) -> Self {
        Self(count.saturating_mul(1000))
    }

    pub const fn seconds(count: i64) -> Self {
        Self::millis(count.saturating_mul(1000))
    }

    pub const fn minutes(count: i64) -> Self {
        Self::seconds(count.saturating_mul(60))
    }

    pub const fn hours(count: i64) -> Self {
        Self::minutes(count.saturating_mul(60))
    }

    pub const fn days(count: i64) -> Self {
        Self::hours(count.saturating_mul(24))
    }

    pub fn as_seconds(self) -> f64 {
        self.0 as f64 / 1e6
    }

    /// A negative span gives zero.
    pub fn to_duration(self) -> Duration {
        Duration::from_micros(self.0.max(0) as u64)
    }
}

impl From<Duration> for Span {
    fn from(duration: Duration) -> Self {
        Self(duration.as_micros().try_into().unwrap_or(i64::MAX))
    }
}

impl Neg for Span {
    type Output = Self;

    fn neg(self) -> Self {
        Self(self.0.saturating_neg())
    }
}

impl Add for Span {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self(self.0.saturating_add(other.0))
    }
}

impl fmt::Display for Span {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match UNITS.iter().find(|(_, size)| self.0 != 0 && self.0 % size == 0) {
            Some((unit, size)) => write!(f, "{}{unit}", self.0 / size),
            None => f.write_str("0s"),
        }
    }
}

impl FromStr for Span {
    type Err = String;

    /// Reads `200ms`, `-30m`, `1h30m`, `1.5s` or `10 minutes`.
    fn from_str(text: &str) -> Result<Self, String> {
        let wrong = || format!("`{text}` is not a length of time; write one like 200ms, 30s, 5m, 1h or 7d");
        let span: jiff::Span = text.trim().parse().map_err(|_| wrong())?;
        if span.get_months() != 0 || span.get_years() != 0 {
            return Err(format!("`{text}` has no fixed length; write it in days, such as 30d"));
        }
        let length = span.to_duration(jiff::SpanRelativeTo::days_are_24_hours()).map_err(|_| wrong())?;
        i64::try_from(length.as_micros()).map(Self).map_err(|_| wrong())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn times_have_three_digits_unless_there_are_microseconds() {
        assert_eq!(EventTime(1_745_159_575_000_000).to_string(), "2025-04-20T14:32:55.000Z");
        assert_eq!(EventTime(1_745_159_575_000_120).to_string(), "2025-04-20T14:32:55.000120Z");
        assert_eq!(EventTime(-1000).to_string(), "1969-12-31T23:59:59.999Z");
    }

    #[test]
    fn the_two_ends_of_time_absorb_arithmetic() {
        assert_eq!(EventTime::MAX - Span::hours(1), EventTime::MAX);
        assert_eq!(EventTime::MIN + Span::hours(1), EventTime::MIN);
        assert_eq!(EventTime::MAX.floor(Span::hours(1)), EventTime::MAX);
        assert_eq!(EventTime(-1).floor(Span::seconds(1)), EventTime(-1_000_000));
    }

    #[test]
    fn arithmetic_stops_at_both_ends_of_the_range() {
        for unit in [Span::millis, Span::seconds, Span::minutes, Span::hours, Span::days] {
            assert_eq!([i64::MIN / 999, i64::MAX / 999].map(unit), [Span(i64::MIN), Span(i64::MAX)]);
        }
        assert_eq!(Span::from(Duration::MAX), Span(i64::MAX));
        let ends = [i64::MIN, i64::MIN + 1, -1, 0, 1, i64::MAX - 1, i64::MAX];
        let clamped = |exact: i128| exact.clamp(i64::MIN.into(), i64::MAX.into()) as i64;
        for (left, right) in ends.into_iter().flat_map(|left| ends.map(|right| (left, right))) {
            let (time, span, wide) = (EventTime(left), Span(right), i128::from(left));
            let sum = clamped(wide + i128::from(right));
            assert_eq!(
                ((time + span).0, (Span(left) + span).0),
                (if time.is_finite() { sum } else { left }, sum)
            );
            assert_eq!((time - EventTime(right)).0, clamped(wide - i128::from(right)));
            assert_eq!(EventTime::from_millis(left).0, clamped(wide * 1000));
            assert!(time.floor(span) <= time && (right < 0 || time - span <= time));
            assert!(time.to_string().ends_with('Z') && span.to_string().ends_with('s'));
        }
    }

    #[test]
    fn spans_are_read_as_people_write_them() {
        for (text, shown) in [
            ("200ms", "200ms"),
            ("-30m", "-30m"),
            ("1h30m", "90m"),
            ("1.5s", "1500ms"),
            ("10 minutes", "10m"),
            ("1w", "7d"),
            ("0s", "0s"),
        ] {
            assert_eq!(text.parse::<Span>().unwrap().to_string(), shown);
        }
        for text in ["10", "", "1 month", "soon", "106751992d", "9223372036854775808us"] {
            assert!(text.parse::<Span>().is_err(), "{text}");
        }
    }
}
