//! Numbers from their digits, with no float in between.

use tidemark_core::Decimal;

use crate::digits::{ZEROS, eight};
use crate::problem::Problem;

/// Digits past a decimal's places that open with this many zeros or nines are a float's noise.
const NOISE_RUN: i64 = 6;

/// A number in JSON's syntax, though it may have leading zeros.
struct Digits<'a> {
    negative: bool,
    whole: &'a str,
    fraction: &'a str,
    exponent: i64,
}

impl<'a> Digits<'a> {
    fn of(text: &'a str) -> Self {
        let unsigned = text.strip_prefix('-');
        let rest = unsigned.unwrap_or(text);
        let (mantissa, exponent) = rest.split_once(['e', 'E']).unwrap_or((rest, "0"));
        let (whole, fraction) = mantissa.split_once('.').unwrap_or((mantissa, ""));
        let huge = if exponent.starts_with('-') { i32::MIN } else { i32::MAX };
        Self {
            negative: unsigned.is_some(),
            whole,
            fraction,
            exponent: exponent.parse().unwrap_or(huge).into(),
        }
    }

    fn iter(&self) -> impl Iterator<Item = u8> {
        self.whole.bytes().chain(self.fraction.bytes()).map(|byte| byte.wrapping_sub(b'0'))
    }

    /// How many of the digits stand before the point once it has moved `scale` places to the right.
    fn kept(&self, scale: u8) -> i64 {
        self.whole.len() as i64 + self.exponent + i64::from(scale)
    }

    /// The units at `scale`, cut towards zero, and whether nothing was cut.
    fn cut(&self, scale: u8) -> Result<(i128, bool), Problem> {
        let kept = self.kept(scale).max(0) as usize;
        let mut units = self
            .iter()
            .take(kept)
            .try_fold(0_i128, |units, digit| units.checked_mul(10)?.checked_add(digit.into()))
            .ok_or(Problem::TooLarge)?;
        if units != 0 {
            let zeros = kept.saturating_sub(self.whole.len() + self.fraction.len()).min(99);
            let factor = 10_i128.checked_pow(zeros as u32);
            units = factor.and_then(|factor| units.checked_mul(factor)).ok_or(Problem::TooLarge)?;
        }
        Ok((if self.negative { -units } else { units }, self.iter().skip(kept).all(|digit| digit == 0)))
    }

    /// The digit at this place past `scale`, counted from zero.
    fn excess(&self, scale: u8, place: i64) -> u8 {
        usize::try_from(self.kept(scale) + place).ok().and_then(|at| self.iter().nth(at)).unwrap_or(0)
    }
}

pub(crate) const POWERS: [u64; 19] = {
    let mut powers = [1; 19];
    let mut at = 1;
    while at < powers.len() {
        powers[at] = powers[at - 1] * 10;
        at += 1;
    }
    powers
};

/// A number of up to 19 characters with no exponent: nearly every one.
#[derive(Clone, Copy)]
pub(crate) struct ShortNumber {
    negative: bool,
    digits: u64,
    places: usize,
}

impl ShortNumber {
    /// From JSON's syntax.
    #[inline(always)]
    pub fn of(text: &[u8]) -> Option<Self> {
        let negative = text.first() == Some(&b'-');
        let text = Some(&text[usize::from(negative)..]).filter(|text| text.len() <= 19)?;
        let (mut digits, mut places) = (0, 0);
        for (at, &byte) in text.iter().enumerate() {
            match byte {
                b'0'..=b'9' => digits = digits * 10 + u64::from(byte - b'0'),
                b'.' => places = text.len() - at - 1,
                _ => return None,
            }
        }
        Some(Self { negative, digits, places })
    }

    /// As [`of`](Self::of) with no loop, for a number with no sign in the last `length` bytes of `text`, up to eight.
    #[inline(always)]
    pub fn at_end(text: &[u8], length: usize) -> Option<Self> {
        let word = u64::from_le_bytes(*text.last_chunk().filter(|_| (1..=8).contains(&length))?);
        let bytes = (word ^ ZEROS) & u64::MAX << (64 - 8 * length);
        // Of all that a number may hold, only digits lack this bit now.
        let others = bytes & u64::from_le_bytes([0x10; 8]);
        let point = (others & others.wrapping_neg()) >> 4;
        let bytes = bytes ^ (point * u64::from(b'.' ^ b'0'));
        let before = point.saturating_sub(1);
        let digits =
            eight((bytes & before) << 8 | bytes & !before).filter(|_| bytes & (point * 0xff) == 0)?;
        Some(Self { negative: false, digits, places: point.leading_zeros() as usize % 64 / 8 })
    }

    /// `None` if it has more than `scale` places.
    #[inline(always)]
    pub fn units(self, scale: u8) -> Option<i128> {
        let factor = POWERS.get(usize::from(scale).wrapping_sub(self.places))?;
        let units = i128::from(self.digits) * i128::from(*factor);
        Some(if self.negative { -units } else { units })
    }

    #[inline(always)]
    pub fn float(self) -> Option<f64> {
        // Both operands are exact floats, so the one division rounds correctly.
        let size =
            (self.digits < 1 << 53).then_some(self.digits as f64 / *POWERS.get(self.places)? as f64)?;
        Some(if self.negative { -size } else { size })
    }
}

/// A decimal's units. Float noise is rounded away; a number that truly has more places is refused.
pub(crate) fn decimal(text: &str, scale: u8) -> Result<i128, Problem> {
    if let Some(units) = ShortNumber::of(text.as_bytes()).and_then(|short| short.units(scale)) {
        return Ok(units);
    }
    let digits = Digits::of(text);
    let (cut, exact) = digits.cut(scale)?;
    let away = digits.excess(scale, 0) >= 5;
    let units = cut.saturating_add(i128::from(away) * if digits.negative { -1 } else { 1 });
    let rounded = Decimal::checked(units, scale).ok_or(Problem::TooLarge)?;
    let filler = if away { 9 } else { 0 };
    if exact
        || (0..NOISE_RUN).all(|place| digits.excess(scale, place) == filler)
        || is_float_of(text, &digits, rounded)
    {
        return Ok(units);
    }
    Err(Problem::TooManyPlaces(scale))
}

/// Whether `text` is what a double, or a widened single, prints when it was meant to hold `rounded`.
fn is_float_of(text: &str, digits: &Digits<'_>, rounded: Decimal) -> bool {
    let significant = digits.iter().skip_while(|digit| *digit == 0).count();
    let (found, meant) = (text.parse().unwrap_or(f64::NAN), rounded.to_f64());
    let tiny = (found - meant).abs() * 10_f64.powi(rounded.scale.into()) < 0.01;
    // A float prints this many digits only when it has used up its precision.
    let double =
        (16..=17).contains(&significant) && (found - meant).abs() <= 2.0 * f64::EPSILON * meant.abs();
    let single = (14..=17).contains(&significant) && f64::from(meant as f32) == found;
    tiny && double || single
}

/// A decimal's units, if it has no more places.
pub(crate) fn exact(text: &str, scale: u8) -> Option<i128> {
    Digits::of(text).cut(scale).ok().filter(|(_, is_exact)| *is_exact).map(|(units, _)| units)
}

pub(crate) fn int(text: &str) -> Result<i64, Problem> {
    match Digits::of(text).cut(0)? {
        (units, true) => units.try_into().map_err(|_| Problem::TooLarge),
        _ => Err(Problem::NotWhole),
    }
}

pub(crate) fn float(text: &str) -> Result<f64, Problem> {
    let number: f64 = text.parse().map_err(|_| Problem::NotNumber)?;
    if number.is_finite() { Ok(number) } else { Err(Problem::TooLarge) }
}

/// The number times ten to the power of `scale`, rounded down.
pub(crate) fn floor(text: &str, scale: u8) -> Result<i128, Problem> {
    let digits = Digits::of(text);
    let (units, exact) = digits.cut(scale)?;
    Ok(units - i128::from(digits.negative && !exact))
}

/// Rewrites a number as people spell it (`+1 234,5`) in JSON's syntax, given its decimal separator.
pub(crate) fn respell(text: &str, separator: u8, out: &mut String) -> Option<()> {
    let all_digits = |text: &str| text.bytes().all(|byte| byte.is_ascii_digit());
    out.clear();
    let unsigned = text.strip_prefix(['-', '−']).inspect(|_| out.push('-'));
    let rest = unsigned.or(text.strip_prefix('+')).unwrap_or(text);
    let (mantissa, exponent) = rest.split_once(['e', 'E']).map_or((rest, None), |(m, e)| (m, Some(e)));
    let (whole, fraction) = mantissa.split_once(char::from(separator)).unwrap_or((mantissa, ""));
    if whole.is_empty() && fraction.is_empty() || !all_digits(fraction) {
        return None;
    }
    match whole.chars().find(|char| !char.is_ascii_digit()) {
        None => out.push_str(if whole.is_empty() { "0" } else { whole }),
        Some(mark @ ('.' | ',' | ' ' | '\'' | '’' | '\u{a0}' | '\u{202f}')) => {
            let last = whole.matches(mark).count();
            for (at, group) in whole.split(mark).enumerate() {
                let fits = match at {
                    0 => (1..=3).contains(&group.len()) && !group.starts_with('0'),
                    // India groups by two above the thousands.
                    _ => group.len() == 3 || group.len() == 2 && at < last && mark == ',',
                };
                (fits && all_digits(group)).then(|| out.push_str(group))?;
            }
        }
        Some(_) => return None,
    }
    if !fraction.is_empty() {
        out.extend([".", fraction]);
    }
    if let Some(exponent) = exponent {
        let digits = exponent.strip_prefix(['+', '-']).unwrap_or(exponent);
        (!digits.is_empty() && all_digits(digits)).then(|| out.extend(["e", exponent]))?;
    }
    Some(())
}
