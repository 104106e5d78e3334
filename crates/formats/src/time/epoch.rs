//! Times written as one number.

use jiff::civil::{DateTime, date};
use jiff::tz::TimeZone;

use super::local::local_micros;
use crate::number;
use crate::problem::Problem;

#[derive(Clone, Copy, Debug)]
pub(super) enum Unit {
    Seconds,
    Millis,
    Micros,
    Nanos,
    /// A spreadsheet's days since 30 December 1899, in local time.
    Days,
}

pub(super) fn is_number(text: &str) -> bool {
    let unsigned = text.strip_prefix('-').unwrap_or(text);
    unsigned.bytes().all(|byte| byte.is_ascii_digit()) && !unsigned.is_empty()
        || unsigned.starts_with(|char: char| char.is_ascii_digit()) && unsigned.parse::<f64>().is_ok()
}

impl Unit {
    pub fn named(format: &str) -> Option<Self> {
        Some(match format {
            "epoch_s" | "%s" => Self::Seconds,
            "epoch_ms" => Self::Millis,
            "epoch_us" => Self::Micros,
            "epoch_ns" => Self::Nanos,
            "excel_days" => Self::Days,
            _ => return None,
        })
    }

    /// The one unit that puts the number between 1973 and 5138.
    pub fn of(text: &str) -> Result<Self, Problem> {
        if is_shortened(text) {
            return Err(Problem::Shortened);
        }
        let size = number::floor(text, 0).map_err(|_| Problem::OutOfYears)?.unsigned_abs();
        if let Some(pattern) = date_pattern(size) {
            return Err(Problem::DateOrEpoch(pattern));
        }
        match size.checked_ilog10().unwrap_or(0) {
            0..8 => Err(Problem::WhichUnit),
            8..11 => Ok(Self::Seconds),
            11..14 => Ok(Self::Millis),
            14..17 => Ok(Self::Micros),
            _ => Ok(Self::Nanos),
        }
    }

    pub fn micros(self, text: &str, zone: &TimeZone) -> Result<i64, Problem> {
        let scaled = |scale| number::floor(text, scale).map_err(|_| Problem::OutOfYears);
        let micros = match self {
            Self::Seconds => scaled(6)?,
            Self::Millis => scaled(3)?,
            Self::Micros => scaled(0)?,
            Self::Nanos => scaled(0)?.div_euclid(1000),
            Self::Days => {
                // A spreadsheet keeps no more than milliseconds.
                let since = jiff::SignedDuration::from_millis((number::float(text)? * 864e5).round() as i64);
                let time = date(1899, 12, 30).at(0, 0, 0, 0).checked_add(since);
                return local_micros(time.map_err(|_| Problem::OutOfYears)?, zone);
            }
        };
        micros.try_into().map_err(|_| Problem::OutOfYears)
    }
}

/// A spreadsheet saves a long number as it shows it, `1.74516E+12`, which as a time is up to 83 minutes off.
/// Programs that print floats keep more digits, or write the exponent in another way.
fn is_shortened(text: &str) -> bool {
    text.split_once("E+").is_some_and(|(mantissa, _)| mantissa.len() <= "1.74516".len())
}

/// The pattern by which these digits are a date. Lengths that today's epoch counts have are left out.
fn date_pattern(digits: u128) -> Option<&'static str> {
    let digits = u64::try_from(digits).ok()?;
    let (pattern, to_seconds) = match digits.checked_ilog10()? + 1 {
        8 => ("%Y%m%d", digits * 1_000_000),
        12 => ("%Y%m%d%H%M", digits * 100),
        14 => ("%Y%m%d%H%M%S", digits),
        17 => ("%Y%m%d%H%M%S%3f", digits / 1000),
        _ => return None,
    };
    let pair = |place: u32| (to_seconds / 100_u64.pow(place) % 100) as i8;
    let year = (to_seconds / 100_u64.pow(5)) as i16;
    DateTime::new(year, pair(4), pair(3), pair(2), pair(1), pair(0), 0).ok()?;
    (1900..2300).contains(&year).then_some(pattern)
}

#[cfg(test)]
mod tests {
    #[test]
    fn each_format_that_a_pipeline_file_may_name_has_a_unit() {
        for format in tidemark_core::ReadField::COUNT_FORMATS {
            assert!(super::Unit::named(format).is_some(), "{format}");
        }
    }
}
