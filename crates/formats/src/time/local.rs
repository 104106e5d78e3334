//! A wall-clock time in a zone, as microseconds since the epoch.

use jiff::tz::TimeZone;

use crate::problem::Problem;

/// A clock time that the zone repeats is its first occurrence, and one that it skips moves forward.
pub(crate) fn local_micros(time: jiff::civil::DateTime, zone: &TimeZone) -> Result<i64, Problem> {
    let stamp = zone.to_timestamp(time).map_err(|_| Problem::OutOfYears)?;
    Ok(stamp.as_nanosecond().div_euclid(1000) as i64)
}
