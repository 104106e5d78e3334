//! Random numbers whose sequence never changes.
//!
//! A seed must give the same events in every release and on every machine. Libraries may change how they
//! sample, and `ln` and `exp` differ between platforms, so this is SplitMix64 and plain arithmetic.

use tidemark_core::Span;

/// 2^64 over the golden ratio. Its multiples spread evenly over the range of `u64`.
pub(crate) const GOLDEN: u64 = 0x9e37_79b9_7f4a_7c15;

/// Scrambles bits. No two inputs give the same output.
fn mix(mut bits: u64) -> u64 {
    bits = (bits ^ (bits >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    bits = (bits ^ (bits >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
    bits ^ (bits >> 31)
}

/// Each purpose draws from a sequence of its own, so that a flag such as `--duplicates` leaves all other
/// draws as they were.
#[derive(Clone, Copy)]
pub(crate) enum Purpose {
    Events = 1,
    Times = 2,
    Ids = 3,
    Flood = 4,
    Duplicates = 5,
    Lateness = 6,
    Damage = 7,
}

pub(crate) struct Random(u64);

impl Random {
    pub(crate) fn new(purpose: Purpose, seeds: &[u64]) -> Self {
        Self(seeds.iter().fold(mix(purpose as u64), |state, seed| mix(state.wrapping_add(GOLDEN) ^ seed)))
    }

    /// No value comes twice in 2^64 draws.
    pub(crate) fn bits(&mut self) -> u64 {
        self.0 = self.0.wrapping_add(GOLDEN);
        mix(self.0)
    }

    pub(crate) fn below(&mut self, bound: u64) -> u64 {
        scale(self.bits(), bound)
    }

    /// From 0 up to, but not including, 1.
    pub(crate) fn unit(&mut self) -> f64 {
        (self.bits() >> 11) as f64 / (1u64 << 53) as f64
    }

    pub(crate) fn chance(&mut self, probability: f64) -> bool {
        self.unit() < probability
    }

    /// A person's wait: mostly short, with a long tail. Its mean is an eighth of the way to `longest`.
    pub(crate) fn wait(&mut self, shortest: Span, longest: Span) -> Span {
        let share = self.unit() * self.unit() * self.unit();
        Span(shortest.0 + (share * (longest.0 - shortest.0) as f64) as i64)
    }
}

fn scale(bits: u64, bound: u64) -> u64 {
    ((u128::from(bits) * u128::from(bound)) >> 64) as u64
}

/// The choice on which `bits` falls, among percentages that add up to 100.
pub(crate) fn pick<T>(choices: &'static [(u64, T)], bits: u64) -> &'static T {
    let mut point = scale(bits, 100);
    let mut index = 0;
    while point >= choices[index].0 {
        point -= choices[index].0;
        index += 1;
    }
    &choices[index].1
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_sequence_is_splitmix64() {
        let mut random = Random(0);
        assert_eq!([random.bits(), random.bits()], [0xe220_a839_7b1d_cdaf, 0x6e78_9e6a_a1b9_65f4]);
    }

    #[test]
    fn the_extreme_bits_pick_the_first_and_last_choice() {
        const CHOICES: &[(u64, char)] = &[(1, 'a'), (98, 'b'), (1, 'c')];
        assert_eq!([0, u64::MAX / 2, u64::MAX].map(|bits| *pick(CHOICES, bits)), ['a', 'b', 'c']);
    }
}
