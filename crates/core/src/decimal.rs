//! Exact decimal numbers.

use std::cmp::Ordering;
use std::fmt;

/// `units` divided by ten to the power of `scale`. Equality is by value: 1.0 equals 1.00.
#[derive(Clone, Copy, Debug)]
pub struct Decimal {
    pub units: i128,
    pub scale: u8,
}

impl Decimal {
    /// The most places that a column may have.
    pub const MAX_SCALE: u8 = 18;
    /// The greatest size of `units`: 38 digits, which ClickHouse, Parquet and PostgreSQL all hold.
    pub const MAX_UNITS: i128 = 10_i128.pow(38) - 1;

    pub const fn new(units: i128, scale: u8) -> Self {
        Self { units, scale }
    }

    /// `None` beyond 38 digits.
    pub fn checked(units: i128, scale: u8) -> Option<Self> {
        (units.unsigned_abs() <= Self::MAX_UNITS as u128).then_some(Self { units, scale })
    }

    /// The same number with other places, rounded half away from zero. `None` beyond 38 digits.
    pub fn rescale(self, scale: u8) -> Option<Self> {
        let factor = 10_i128.checked_pow(u32::from(scale.abs_diff(self.scale)))?;
        if scale >= self.scale {
            return Self::checked(self.units.checked_mul(factor)?, scale);
        }
        let round_away = (self.units % factor).abs() >= factor / 2;
        Self::checked(self.units / factor + if round_away { self.units.signum() } else { 0 }, scale)
    }

    /// The nearest float.
    pub fn to_f64(self) -> f64 {
        // Both operands are exact floats here, so the one division rounds correctly.
        if self.units.unsigned_abs() < 1 << 53 && self.scale <= Self::MAX_SCALE {
            return self.units as f64 / 10_i64.pow(u32::from(self.scale)) as f64;
        }
        self.to_string().parse().unwrap_or(f64::NAN)
    }

    /// Appends the number with all its places.
    pub fn write(self, out: &mut Vec<u8>) {
        let mut buffer = itoa::Buffer::new();
        let digits = match u64::try_from(self.units.unsigned_abs()) {
            Ok(small) => buffer.format(small),
            Err(_) => buffer.format(self.units.unsigned_abs()),
        };
        let places = usize::from(self.scale);
        let (whole, fraction) = digits.as_bytes().split_at(digits.len().saturating_sub(places));
        if self.units < 0 {
            out.push(b'-');
        }
        out.extend_from_slice(if whole.is_empty() { b"0" } else { whole });
        if places > 0 {
            out.push(b'.');
            out.resize(out.len() + places - fraction.len(), b'0');
            out.extend_from_slice(fraction);
        }
    }
}

impl Ord for Decimal {
    fn cmp(&self, other: &Self) -> Ordering {
        let scale = self.scale.max(other.scale);
        match (self.rescale(scale), other.rescale(scale)) {
            (Some(left), Some(right)) => left.units.cmp(&right.units),
            // The one that does not fit is the greater in size.
            (None, _) => self.units.cmp(&0),
            (_, None) => 0.cmp(&other.units),
        }
    }
}

impl PartialOrd for Decimal {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl PartialEq for Decimal {
    fn eq(&self, other: &Self) -> bool {
        self.cmp(other).is_eq()
    }
}

impl Eq for Decimal {}

impl fmt::Display for Decimal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut text = Vec::new();
        self.write(&mut text);
        f.write_str(&String::from_utf8_lossy(&text))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn keeps_all_its_places() {
        assert_eq!(Decimal::new(16_500, 6).to_string(), "0.016500");
        assert_eq!(Decimal::new(-1205, 2).to_string(), "-12.05");
        assert_eq!(Decimal::new(0, 0).to_string(), "0");
    }

    #[test]
    fn rounds_half_away_from_zero() {
        let rounded = |units| Decimal::new(units, 3).rescale(2).unwrap().units;
        assert_eq!([1005, 1004, -1005, -1004].map(rounded), [101, 100, -101, -100]);
    }

    #[test]
    fn stops_at_38_digits() {
        assert!(Decimal::new(Decimal::MAX_UNITS, 0).rescale(1).is_none());
        assert!(Decimal::new(Decimal::MAX_UNITS, 0) > Decimal::new(1, 18));
        assert_eq!(Decimal::new(10, 1), Decimal::new(100, 2));
    }
}
