//! Dates and times written out, with slashes, dots, month names or a twelve-hour clock.

use jiff::civil::{Date, Time};
use jiff::fmt::rfc2822;
use jiff::tz::{Offset, TimeZone};

use super::local::local_micros;
use crate::problem::Problem;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum DayOrder {
    DayFirst,
    MonthFirst,
}

impl DayOrder {
    pub const BOTH: [Self; 2] = [Self::DayFirst, Self::MonthFirst];
}

const MONTHS: &str = "january february march april may june july august september october november december";
const WEEKDAYS: &str = "monday tuesday wednesday thursday friday saturday sunday";
/// The zone names that RFC 2822 defines. Its parser would take any other for UTC.
const MAIL_ZONES: [&str; 8] = [" EST", " EDT", " CST", " CDT", " MST", " MDT", " PST", " PDT"];

pub(super) fn read(text: &str, order: Option<DayOrder>, zone: &TimeZone) -> Result<i64, Problem> {
    match Cursor(text).instant(order, zone) {
        Err(Problem::NotTime) if MAIL_ZONES.iter().any(|name| text.ends_with(name)) => {
            rfc2822::DateTimeParser::new()
                .parse_timestamp(text)
                .map(|stamp| stamp.as_microsecond())
                .map_err(|_| Problem::NotTime)
        }
        result => result,
    }
}

/// The text that is left to read.
struct Cursor<'a>(&'a str);

impl<'a> Cursor<'a> {
    fn instant(mut self, order: Option<DayOrder>, zone: &TimeZone) -> Result<i64, Problem> {
        if self.name(WEEKDAYS).is_some() {
            self.skip(&[',', '.', ' ']);
        }
        let (year, month, day) = self.date(order)?;
        let time = if self.0.is_empty() {
            Time::MIN
        } else {
            self.skip(&[',', ' ']);
            let _ = ["t", "at ", ":", "_"].iter().any(|joint| self.word(joint));
            self.time()?
        };
        let named = self.zone()?;
        self.skip(&[' ']);
        // `date` and `ctime` put the year last.
        let year = year.or_else(|| self.number(4, 4)).ok_or(Problem::NotTime)?;
        if !self.0.is_empty() {
            return Err(Problem::NotTime);
        }
        let date = Date::new(year as i16, month as i8, day as i8).map_err(|_| Problem::NoSuchTime)?;
        local_micros(date.to_datetime(time), named.as_ref().unwrap_or(zone))
    }

    fn date(&mut self, order: Option<DayOrder>) -> Result<(Option<i32>, i32, i32), Problem> {
        const MARKS: &[char] = &['-', '/', '.', ' ', ','];
        if let Some(month) = self.name(MONTHS) {
            self.skip(MARKS);
            let day = self.day().ok_or(Problem::NotTime)?;
            self.skip(MARKS);
            return Ok((self.number(4, 4), month, day));
        }
        if let Some(digits) = self.number(8, 8) {
            return Ok((Some(digits / 10_000), digits / 100 % 100, digits % 100));
        }
        let year = self.number(4, 4);
        let first = year.or_else(|| self.day()).ok_or(Problem::NotTime)?;
        let dotted = self.0.starts_with('.');
        self.skip(MARKS);
        let named = self.name(MONTHS);
        let second = named.or_else(|| self.number(1, 2)).ok_or(Problem::NotTime)?;
        self.skip(MARKS);
        if year.is_some() {
            return Ok((year, second, self.number(1, 2).ok_or(Problem::NotTime)?));
        }
        let Some(year) = self.number(4, 4) else {
            return Err(if self.number(2, 2).is_some() { Problem::ShortYear } else { Problem::NotTime });
        };
        let day_first = match order {
            _ if named.is_some() || dotted => true,
            Some(order) => order == DayOrder::DayFirst,
            None if first > 12 || first == second => true,
            None if second > 12 => false,
            None => return Err(Problem::WhichOrder),
        };
        Ok(if day_first { (Some(year), second, first) } else { (Some(year), first, second) })
    }

    fn day(&mut self) -> Option<i32> {
        let day = self.number(1, 2)?;
        let _ = ["st", "nd", "rd", "th"].iter().any(|suffix| self.word(suffix));
        Some(day)
    }

    fn time(&mut self) -> Result<Time, Problem> {
        let (mut hour, minute, second) = self.clock().ok_or(Problem::NotTime)?;
        let mut nanos = 0;
        if self.eat(&['.', ',']) {
            let digits = self.take(|char| char.is_ascii_digit());
            if digits.is_empty() {
                return Err(Problem::NotTime);
            }
            let padded = digits.bytes().chain(std::iter::repeat(b'0')).take(9);
            nanos = padded.fold(0, |nanos, digit| nanos * 10 + i32::from(digit - b'0'));
        }
        self.skip(&[' ', '\u{202f}', '\u{a0}']);
        if let Some(half) = ["am", "pm", "a.m.", "p.m."].iter().position(|word| self.word(word)) {
            if !(1..=12).contains(&hour) {
                return Err(Problem::NoSuchTime);
            }
            hour = hour % 12 + 12 * (half as i32 % 2);
        }
        // A leap second stays in its minute.
        let second = if second == 60 { 59 } else { second };
        Time::new(hour as i8, minute as i8, second as i8, nanos).map_err(|_| Problem::NoSuchTime)
    }

    fn clock(&mut self) -> Option<(i32, i32, i32)> {
        if let Some(digits) = self.number(6, 6) {
            return Some((digits / 10_000, digits / 100 % 100, digits % 100));
        }
        let hour = self.number(1, 2)?;
        let minute = self.eat(&[':']).then(|| self.number(2, 2))??;
        if self.eat(&[':']) {
            return Some((hour, minute, self.number(2, 2)?));
        }
        // A fraction here would be one of a minute.
        (!self.0.starts_with(['.', ','])).then_some((hour, minute, 0))
    }

    fn zone(&mut self) -> Result<Option<TimeZone>, Problem> {
        self.skip(&[' ']);
        let mut zone = ["z", "utc", "gmt", "ut"].iter().any(|word| self.word(word)).then_some(TimeZone::UTC);
        let sign = if self.0.starts_with('+') { 1 } else { -1 };
        if self.eat(&['+', '-', '−']) {
            let offset = self.offset().and_then(|seconds| Offset::from_seconds(sign * seconds).ok());
            zone = Some(TimeZone::fixed(offset.ok_or(Problem::NotTime)?));
            // Go and JavaScript add a name, which says nothing more.
            self.skip(&[' ']);
            self.take(|char| char.is_ascii_uppercase());
            if self.0.starts_with('(') && self.0.ends_with(')') {
                self.0 = "";
            }
        }
        if self.0.contains('/') || self.0.starts_with('[') {
            let named = TimeZone::get(self.0.trim_matches(['[', ']'])).map_err(|_| Problem::NotTime)?;
            self.0 = "";
            zone = zone.or(Some(named));
        }
        Ok(zone)
    }

    fn offset(&mut self) -> Option<i32> {
        let (hours, minutes) = match self.number(4, 4) {
            Some(digits) => (digits / 100, digits % 100),
            None => (self.number(1, 2)?, if self.eat(&[':']) { self.number(2, 2)? } else { 0 }),
        };
        (hours < 24 && minutes < 60).then_some(hours * 3600 + minutes * 60)
    }

    /// A whole run of digits, if it has from `least` to `most` of them.
    fn number(&mut self, least: usize, most: usize) -> Option<i32> {
        let count = self.0.bytes().take_while(u8::is_ascii_digit).count();
        (least..=most).contains(&count).then(|| self.take(|char| char.is_ascii_digit()).parse().ok())?
    }

    /// The place, from one, of the name that the next word is or shortens.
    fn name(&mut self, names: &str) -> Option<i32> {
        let word = Cursor(self.0).take(|char| char.is_ascii_alphabetic());
        let shortens =
            |name: &str| name.get(..word.len()).is_some_and(|start| start.eq_ignore_ascii_case(word));
        let place = (word.len() >= 3).then(|| names.split(' ').position(shortens))??;
        self.0 = &self.0[word.len()..];
        Some(place as i32 + 1)
    }

    fn word(&mut self, word: &str) -> bool {
        let found = self.0.split_at_checked(word.len()).filter(|(start, _)| start.eq_ignore_ascii_case(word));
        found.map(|(_, rest)| self.0 = rest).is_some()
    }

    fn eat(&mut self, marks: &[char]) -> bool {
        self.0.strip_prefix(marks).map(|rest| self.0 = rest).is_some()
    }

    fn skip(&mut self, marks: &[char]) {
        self.0 = self.0.trim_start_matches(marks);
    }

    fn take(&mut self, wanted: impl Fn(char) -> bool) -> &'a str {
        let (taken, rest) = self.0.split_at(self.0.find(|char| !wanted(char)).unwrap_or(self.0.len()));
        self.0 = rest;
        taken
    }
}
