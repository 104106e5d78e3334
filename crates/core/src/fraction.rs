//! Exact fractions of any size, for money between a division and its rounding.

use std::cmp::Ordering;
use std::ops::{Add, Mul, Neg, Sub};

use num_bigint::BigInt;
use num_rational::BigRational;
use num_traits::{Signed, ToPrimitive};

use crate::Decimal;

const POWERS_OF_TEN: [i128; 39] = {
    let mut powers = [1; 39];
    let mut at = 1;
    while at < powers.len() {
        powers[at] = powers[at - 1] * 10;
        at += 1;
    }
    powers
};

/// Allocates only while its numerator or denominator needs more than 128 bits. Equality is by value.
#[derive(Clone, Debug)]
pub struct Fraction(Terms);

#[derive(Clone, Debug)]
enum Terms {
    /// The numerator, and a denominator above zero. They may share factors, since reducing is slow.
    Small(i128, i128),
    Large(Box<BigRational>),
}

impl Fraction {
    /// `units` divided by ten to the power of `scale`, like a [`Decimal`] of any size.
    pub fn of_units(units: BigInt, scale: u8) -> Self {
        BigRational::new(units, BigInt::from(10).pow(scale.into())).into()
    }

    /// `None` for a divisor of zero.
    pub fn checked_div(&self, divisor: &Self) -> Option<Self> {
        if divisor.signum() == 0 {
            return None;
        }
        let small = |(a, b): (i128, i128), (c, d): (i128, i128)| {
            let (numerator, denominator) = if b == d { (a, c) } else { (product(a, d)?, product(b, c)?) };
            if denominator > 0 {
                Some((numerator, denominator))
            } else {
                numerator.checked_neg().zip(denominator.checked_neg())
            }
        };
        Some(self.combine(divisor, small, |left, right| left / right))
    }

    /// -1, 0 or 1.
    pub fn signum(&self) -> i64 {
        match &self.0 {
            Terms::Small(numerator, _) => numerator.signum() as i64,
            Terms::Large(large) => i64::from(large.is_positive()) - i64::from(large.is_negative()),
        }
    }

    pub fn abs(&self) -> Self {
        if self.signum() < 0 { -self } else { self.clone() }
    }

    /// The whole part, towards zero.
    pub fn trunc(&self) -> Self {
        match &self.0 {
            Terms::Small(numerator, denominator) => (numerator / denominator).into(),
            Terms::Large(large) => large.trunc().into(),
        }
    }

    pub fn floor(&self) -> Self {
        match &self.0 {
            Terms::Small(numerator, denominator) => numerator.div_euclid(*denominator).into(),
            Terms::Large(large) => large.floor().into(),
        }
    }

    pub fn ceil(&self) -> Self {
        -&(-self).floor()
    }

    /// Half away from zero. Negative `places` round to tens, hundreds and so on.
    pub fn round(&self, places: i8) -> Self {
        let unit = Self::from(Decimal::new(1, places.unsigned_abs()));
        let (unit, per_unit) = match places {
            0.. => (unit.clone(), unit.inverse()),
            _ => (unit.inverse(), unit),
        };
        &(self * &per_unit).nearest_whole() * &unit
    }

    /// Rounded half away from zero. `None` beyond 38 digits.
    pub fn to_decimal(&self, scale: u8) -> Option<Decimal> {
        let units = (self * &Self::from(Decimal::new(1, scale)).inverse()).nearest_whole();
        Decimal::checked(units.small()?.0, scale)
    }

    /// Without its fraction. `None` beyond 64 bits.
    pub fn to_i64(&self) -> Option<i64> {
        self.trunc().small()?.0.try_into().ok()
    }

    /// The nearest float, or an infinity if it is too large for one.
    pub fn to_f64(&self) -> f64 {
        let is_exact_float = |term: i128| term.unsigned_abs() < 1 << 53;
        match self.small() {
            // Both operands are exact floats here, so the one division rounds correctly.
            Some((numerator, denominator)) if is_exact_float(numerator) && is_exact_float(denominator) => {
                numerator as i64 as f64 / denominator as i64 as f64
            }
            _ => self.large().to_f64().unwrap_or(f64::NAN),
        }
    }

    /// Whether its numerator or its denominator, in lowest terms, has more than this many bits (128 or more).
    pub fn exceeds_bits(&self, bits: u64) -> bool {
        matches!(&self.0, Terms::Large(large) if large.numer().bits().max(large.denom().bits()) > bits)
    }

    fn nearest_whole(&self) -> Self {
        match self.0 {
            Terms::Small(numerator, denominator) => {
                let whole = numerator / denominator;
                let rest = (numerator - whole * denominator).abs();
                (whole + if rest >= denominator - rest { numerator.signum() } else { 0 }).into()
            }
            Terms::Large(ref large) => large.round().into(),
        }
    }

    /// Of a number above zero.
    fn inverse(&self) -> Self {
        match &self.0 {
            Terms::Small(numerator, denominator) => Self(Terms::Small(*denominator, *numerator)),
            Terms::Large(large) => large.recip().into(),
        }
    }

    #[inline]
    fn small(&self) -> Option<(i128, i128)> {
        if let Terms::Small(numerator, denominator) = self.0 { Some((numerator, denominator)) } else { None }
    }

    #[cold]
    fn large(&self) -> BigRational {
        match &self.0 {
            Terms::Small(numerator, denominator) => {
                BigRational::new((*numerator).into(), (*denominator).into())
            }
            Terms::Large(large) => BigRational::clone(large),
        }
    }

    /// Tries `small`, which gives `None` when it overflows, before `large`.
    #[inline]
    fn combine(
        &self,
        other: &Self,
        small: impl FnOnce((i128, i128), (i128, i128)) -> Option<(i128, i128)>,
        large: impl FnOnce(BigRational, BigRational) -> BigRational,
    ) -> Self {
        match self.small().zip(other.small()).and_then(|(left, right)| small(left, right)) {
            Some((numerator, denominator)) => Self(Terms::Small(numerator, denominator)),
            None => large(self.large(), other.large()).into(),
        }
    }
}

/// Most terms fit in 64 bits, and their product then needs no check.
#[inline]
fn product(left: i128, right: i128) -> Option<i128> {
    match (i64::try_from(left), i64::try_from(right)) {
        (Ok(left), Ok(right)) => Some(i128::from(left) * i128::from(right)),
        _ => left.checked_mul(right),
    }
}

fn small_sum((a, b): (i128, i128), (c, d): (i128, i128)) -> Option<(i128, i128)> {
    // Of two decimals' denominators one divides the other. Using that keeps a long sum small.
    let (left, right) = match b.cmp(&d) {
        Ordering::Equal => (1, 1),
        Ordering::Less if d % b == 0 => (d / b, 1),
        Ordering::Greater if b % d == 0 => (1, b / d),
        _ => (d, b),
    };
    product(a, left)?.checked_add(product(c, right)?).zip(product(b, left))
}

impl Add for &Fraction {
    type Output = Fraction;

    fn add(self, other: Self) -> Fraction {
        self.combine(other, small_sum, BigRational::add)
    }
}

impl Sub for &Fraction {
    type Output = Fraction;

    fn sub(self, other: Self) -> Fraction {
        self.combine(other, |left, (c, d)| small_sum(left, (c.checked_neg()?, d)), BigRational::sub)
    }
}

impl Mul for &Fraction {
    type Output = Fraction;

    fn mul(self, other: Self) -> Fraction {
        self.combine(other, |(a, b), (c, d)| product(a, c).zip(product(b, d)), BigRational::mul)
    }
}

impl Neg for &Fraction {
    type Output = Fraction;

    fn neg(self) -> Fraction {
        &Fraction::from(0) - self
    }
}

impl From<i128> for Fraction {
    fn from(whole: i128) -> Self {
        Self(Terms::Small(whole, 1))
    }
}

impl From<Decimal> for Fraction {
    #[inline]
    fn from(Decimal { units, scale }: Decimal) -> Self {
        match POWERS_OF_TEN.get(usize::from(scale)) {
            Some(power) => Self(Terms::Small(units, *power)),
            None => Self::of_units(units.into(), scale),
        }
    }
}

impl From<BigRational> for Fraction {
    fn from(large: BigRational) -> Self {
        Self(match large.numer().to_i128().zip(large.denom().to_i128()) {
            Some((numerator, denominator)) => Terms::Small(numerator, denominator),
            None => Terms::Large(Box::new(large)),
        })
    }
}

impl Ord for Fraction {
    fn cmp(&self, other: &Self) -> Ordering {
        let terms = self.small().zip(other.small());
        match terms.and_then(|((a, b), (c, d))| product(a, d).zip(product(c, b))) {
            Some((left, right)) => left.cmp(&right),
            None => (self - other).signum().cmp(&0),
        }
    }
}

impl PartialOrd for Fraction {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl PartialEq for Fraction {
    fn eq(&self, other: &Self) -> bool {
        self.cmp(other).is_eq()
    }
}

impl Eq for Fraction {}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_ends_of_128_bits_do_not_wrap() {
        let (least, minus_one) = (Fraction::from(i128::MIN), Fraction::from(-1));
        let beyond = &Fraction::from(i128::MAX) + &Fraction::from(1);
        assert_eq!(
            [-&least, least.abs(), &least * &minus_one, least.checked_div(&minus_one).unwrap()],
            [(); 4].map(|()| beyond.clone())
        );
        assert_eq!((least.round(0), least.ceil()), (least.clone(), least.clone()));
        assert_eq!(Fraction::from(1).checked_div(&least).unwrap().to_f64(), -(2_f64.powi(-127)));
        assert_eq!((beyond.to_decimal(0), beyond.to_i64()), (None, None));
    }
}
