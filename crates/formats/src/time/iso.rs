//! `2025-04-20T14:32:55.123Z` and its close kin, eight bytes at a time.

use jiff::civil::{Date, Time};
use jiff::tz::TimeZone;

use super::local::local_micros;
use crate::digits::{ZEROS, eight, exceeds, word};

const SECOND: i64 = 1_000_000;

/// Remembers the last date, since neighbouring events share it.
#[derive(Clone, Debug)]
pub(super) struct IsoReader {
    zone: TimeZone,
    /// Bytes 0 to 7 and 3 to 10 of the text: the date and the letter after it.
    date: [u64; 2],
    utc_midnight: i64,
    /// `None` on a day when the zone's clocks change.
    local_midnight: Option<i64>,
}

impl IsoReader {
    pub fn new(zone: TimeZone) -> Self {
        let mut reader = Self { zone, date: [0; 2], utc_midnight: 0, local_midnight: None };
        reader.remember(b"1970-01-01T");
        reader
    }

    #[inline(always)]
    pub fn read(&mut self, text: &[u8]) -> Option<i64> {
        if text.len() < 19 {
            return None;
        }
        if [word(text, 0), word(text, 3)] != self.date {
            self.remember(text)?;
        }
        let (end, midnight) = match *text {
            [.., b'Z'] => (text.len() - 1, self.utc_midnight),
            [.., sign @ (b'+' | b'-'), h1, h2, b':', m1, m2] => {
                let offset = clock(u64::from_le_bytes([h1, h2, b':', m1, m2, b':', b'0', b'0']))?;
                (text.len() - 6, self.utc_midnight + if sign == b'+' { -offset } else { offset })
            }
            _ => (text.len(), self.local_midnight?),
        };
        let micros = match end {
            19 => 0,
            21..=28 if text[19] == b'.' => fraction(word(text, end - 8), end - 20)?,
            29 if text[19] == b'.' && text[28].is_ascii_digit() => fraction(word(text, 20), 8)?,
            _ => return None,
        };
        Some(midnight + clock(word(text, 11))? + micros)
    }

    #[cold]
    fn remember(&mut self, text: &[u8]) -> Option<()> {
        let [y1, y2, y3, y4, b'-', m1, m2, b'-', d1, d2, b'T' | b' ', ..] = *text else { return None };
        let digits = eight(u64::from_le_bytes([y1, y2, y3, y4, m1, m2, d1, d2]) ^ ZEROS)?;
        let date =
            Date::new((digits / 10_000) as i16, (digits / 100 % 100) as i8, (digits % 100) as i8).ok()?;
        let at = |time, zone| local_micros(date.to_datetime(time), zone).ok();
        let utc = TimeZone::UTC;
        let (first, last) = (at(Time::MIN, &self.zone)?, at(Time::MAX, &self.zone)?);
        self.utc_midnight = at(Time::MIN, &utc)?;
        self.local_midnight = (last - first == 86_400 * SECOND - 1).then_some(first);
        self.date = [word(text, 0), word(text, 3)];
        Some(())
    }
}

/// `HH:MM:SS` in microseconds.
#[inline(always)]
fn clock(text: u64) -> Option<i64> {
    let digits = text ^ u64::from_le_bytes(*b"00:00:00");
    let pairs = digits.wrapping_mul(10).wrapping_add(digits >> 8);
    let (hour, minute, second) = (pairs & 0xff, pairs >> 24 & 0xff, pairs >> 48 & 0xff);
    let valid = !exceeds(digits, [2, 9, 0, 5, 9, 0, 5, 9]) && hour < 24;
    valid.then_some((hour * 3600 + minute * 60 + second) as i64 * SECOND)
}

/// The last `count` bytes of `text` as a fraction of a second, in microseconds.
#[inline(always)]
fn fraction(text: u64, count: usize) -> Option<i64> {
    Some(eight((text ^ ZEROS) >> (64 - 8 * count))? as i64 / 100)
}
