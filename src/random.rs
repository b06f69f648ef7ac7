//! Random streams and the laws that effects draw from.
//!
//! A stream is named by a key, never by a thread or a position, and a draw is a pure function of
//! its key and parameters. A draw on a side not taken therefore disturbs no other.

use std::convert::Infallible;

use rand::{Rng, RngExt, TryRng};
use rand_distr::{Beta, Binomial, Distribution, Exp1, Gamma, Poisson, StandardNormal};
use serde::{Deserialize, Serialize};

use crate::error::{Result, error};
use crate::math::{self, MAX_INT};

/// The generator of the many short streams, SplitMix64: it costs nothing to seed. It is written out here so that
/// it inlines, and a loop over many streams vectorises.
#[derive(Clone, Debug)]
pub struct Stream(u64);

/// What a [`Stream`] adds to its state for each draw.
pub const STEP: u64 = 0x9e37_79b9_7f4a_7c15;

impl TryRng for Stream {
    type Error = Infallible;

    #[inline(always)]
    fn try_next_u64(&mut self) -> std::result::Result<u64, Infallible> {
        self.0 = self.0.wrapping_add(STEP);
        let z = (self.0 ^ self.0 >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
        let z = (z ^ z >> 27).wrapping_mul(0x94d0_49bb_1331_11eb);
        Ok(z ^ z >> 31)
    }

    #[inline(always)]
    fn try_next_u32(&mut self) -> std::result::Result<u32, Infallible> {
        Ok((self.next_u64() >> 32) as u32)
    }

    fn try_fill_bytes(&mut self, bytes: &mut [u8]) -> std::result::Result<(), Infallible> {
        bytes.fill_with(|| self.next_u32() as u8);
        Ok(())
    }
}

/// The generator of a run that has one long stream.
pub type LongStream = rand_xoshiro::Xoshiro256PlusPlus;

/// The generators in a [`WideStream`]. A loop over fewer is unrolled, and then does not vectorise.
const WIDTH: usize = 64;

/// Many of [`LongStream`] side by side, to fill a column. Unlike [`Stream`] they need no product, which AVX2 lacks.
#[derive(Clone, Debug)]
#[repr(align(64))]
pub struct WideStream([[u64; WIDTH]; 4]);

impl WideStream {
    pub fn new(key: u64) -> Self {
        let mut seeds = stream(key);
        Self(std::array::from_fn(|_| std::array::from_fn(|_| seeds.next_u64())))
    }

    /// Fills `out` with random bits, from each generator in turn.
    #[inline(always)]
    pub fn fill(&mut self, out: &mut [u64]) {
        let [a, b, c, d] = &mut self.0;
        for out in out.chunks_mut(WIDTH) {
            for k in 0..out.len() {
                out[k] = a[k].wrapping_add(d[k]).rotate_left(23).wrapping_add(a[k]);
                let (ac, bd) = (a[k] ^ c[k], b[k] ^ d[k]);
                (a[k], b[k], c[k], d[k]) = (a[k] ^ bd, b[k] ^ ac, ac ^ b[k] << 17, bd.rotate_left(45));
            }
        }
    }
}

/// The key of the child `part` of `key`.
#[inline(always)]
pub fn mix(key: u64, part: u64) -> u64 {
    // An odd multiplier unrelated to the generator's own step keeps children off their parent's stream.
    stream(key ^ part.wrapping_add(1).wrapping_mul(0xd134_2543_de82_ef95)).next_u64()
}

/// A key for a name.
pub fn name_key(name: &str) -> u64 {
    name.bytes().fold(0, |key, byte| mix(key, u64::from(byte)))
}

/// The stream of a key.
#[inline]
pub fn stream(key: u64) -> Stream {
    Stream(key)
}

/// A seed from the operating system, fresh in every process.
pub fn fresh_seed() -> Result<u64> {
    rand::rngs::SysRng.try_next_u64().map_err(|cause| error!(Simulation, "no seed could be drawn ({cause}); give one"))
}

/// A key as a tape's input: its first 53 bits, as an int. The halves are converted apart, because a cast has no
/// vector form before AVX-512.
#[inline(always)]
pub fn key_value(key: u64) -> f64 {
    const LOW: f64 = (1u128 << 52) as f64;
    const HIGH: f64 = (1u128 << 84) as f64;
    let high = f64::from_bits(HIGH.to_bits() | key >> 43) - (HIGH + LOW);
    high + f64::from_bits(LOW.to_bits() | key >> 11 & 0xffff_ffff)
}

/// The step between the values of a uniform draw.
const GRAIN: f64 = f64::EPSILON / 2.0;

/// Uniform on `[0, 1)`.
#[inline(always)]
pub fn uniform(rng: &mut impl Rng) -> f64 {
    (rng.next_u64() >> 11) as i64 as f64 * GRAIN
}

/// The same value as [`uniform`], for a loop that must vectorise.
#[inline(always)]
pub fn wide_uniform(rng: &mut Stream) -> f64 {
    uniform_of(rng.next_u64())
}

/// What [`uniform`] makes of its random bits.
#[inline(always)]
pub fn uniform_of(bits: u64) -> f64 {
    key_value(bits) * GRAIN
}

/// [`uniform_of`] without its last bit, which is cheaper.
#[inline(always)]
pub fn rough_uniform_of(bits: u64) -> f64 {
    f64::from_bits(1f64.to_bits() | bits >> 12) - 1.0
}

/// Exponential with mean 1.
#[inline]
pub fn exponential(rng: &mut impl Rng) -> f64 {
    Exp1.sample(rng)
}

/// Uniform on `0..n`, up to a bias of `n / 2^64`.
#[inline]
pub fn below(rng: &mut impl Rng, n: usize) -> usize {
    scaled(rng.next_u64(), n)
}

/// What [`below`] makes of its random bits.
#[inline]
pub fn scaled(bits: u64, n: usize) -> usize {
    ((u128::from(bits) * n as u128) >> 64) as usize
}

/// [`scaled`] for a loop that must vectorise, and the random bits that it leaves over.
#[inline(always)]
pub fn split(bits: u64, n: u32) -> (u32, u64) {
    let low = (bits & 0xffff_ffff) * u64::from(n);
    let high = (bits >> 32) * u64::from(n);
    (((high + (low >> 32)) >> 32) as u32, (high << 32).wrapping_add(low))
}

/// A family of distributions with up to two parameters.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Law {
    Uniform,
    Normal,
    Lognormal,
    Exponential,
    Gamma,
    Weibull,
    Beta,
    Poisson,
    Binomial,
    Bernoulli,
    Integers,
}

impl Law {
    /// The law's name, how many parameters it has, and what they must satisfy.
    pub fn signature(self) -> (&'static str, usize, &'static str) {
        match self {
            Self::Uniform => ("uniform", 2, "low <= high"),
            Self::Normal => ("normal", 2, "scale >= 0"),
            Self::Lognormal => ("lognormal", 2, "sigma >= 0"),
            Self::Exponential => ("exponential", 1, "scale >= 0"),
            Self::Gamma => ("gamma", 2, "shape > 0 and scale >= 0"),
            Self::Weibull => ("weibull", 2, "shape > 0 and scale >= 0"),
            Self::Beta => ("beta", 2, "a > 0 and b > 0"),
            Self::Poisson => ("poisson", 1, "0 <= lam <= 1e15"),
            Self::Binomial => ("binomial", 2, "n >= 0 and 0 <= p <= 1"),
            Self::Bernoulli => ("bernoulli", 1, "0 <= p <= 1"),
            Self::Integers => ("integers", 2, "low < high"),
        }
    }

    /// The draw numbered `ordinal` under `key`; NaN if the parameters are invalid.
    #[inline(always)]
    pub fn draw(self, ordinal: u32, a: f64, b: f64, key: f64) -> f64 {
        // The simplest laws have no branch, so that a column of draws vectorises.
        let rng = &mut stream(key.to_bits() ^ mix(0, ordinal.into()));
        let (valid, value) = match self {
            Self::Bernoulli => ((0.0..=1.0).contains(&a), if wide_uniform(rng) < a { 1.0 } else { 0.0 }),
            Self::Uniform => ((a <= b) & (b - a).is_finite(), a + (b - a) * wide_uniform(rng)),
            // Up to this many values, the bias of scaling 53 bits is under 2^-32.
            Self::Integers if b - a <= f64::from(1 << 21) => (a < b, a + ((b - a) * wide_uniform(rng)).floor()),
            _ => return self.sample(a, b, rng).unwrap_or(f64::NAN),
        };
        if valid { value } else { f64::NAN }
    }

    #[inline(never)]
    fn sample(self, a: f64, b: f64, rng: &mut Stream) -> Option<f64> {
        if !(a.is_finite() && b.is_finite()) {
            return None;
        }
        Some(match self {
            Self::Normal if b >= 0.0 => a + b * rng.sample::<f64, _>(StandardNormal),
            Self::Lognormal if b >= 0.0 => math::exp(a + b * rng.sample::<f64, _>(StandardNormal)),
            Self::Exponential if a >= 0.0 => a * exponential(rng),
            Self::Gamma if b >= 0.0 => b * Gamma::new(a, 1.0).ok()?.sample(rng),
            Self::Weibull if a > 0.0 && b >= 0.0 => b * exponential(rng).powf(a.recip()),
            Self::Beta => Beta::new(a, b).ok()?.sample(rng),
            Self::Poisson if a == 0.0 => 0.0,
            Self::Poisson if a <= 1e15 => Poisson::new(a).ok()?.sample(rng),
            Self::Binomial if (0.0..=MAX_INT).contains(&a) => Binomial::new(a as u64, b).ok()?.sample(rng) as f64,
            Self::Integers if a < b => rng.random_range(a as i64..b as i64) as f64,
            _ => return None,
        })
    }
}

#[cfg(test)]
mod tests {
    use rand::SeedableRng;

    use super::*;

    #[test]
    fn a_wide_stream_is_the_long_stream_in_each_lane() {
        let mut wide = WideStream::new(7);
        let seed = |lane: usize| wide.0.map(|words| words[lane].to_le_bytes()).as_flattened().try_into().unwrap();
        let mut lanes: Vec<_> = (0..WIDTH).map(|lane| LongStream::from_seed(seed(lane))).collect();
        let mut seen = std::collections::HashSet::new();
        for len in [0, 1, 8, 63, 64, 65, 200, 1024] {
            let mut bits = vec![0; len];
            crate::expr::column::vectorized(
                #[inline(always)]
                || wide.fill(&mut bits),
            );
            for (k, bits) in bits.into_iter().enumerate() {
                assert_eq!(bits, lanes[k % WIDTH].next_u64(), "draw {k} of {len}");
                assert!(seen.insert(bits));
            }
        }
    }

    #[test]
    fn a_split_gives_both_halves_of_the_product() {
        for bits in (0..2000).map(|k| mix(1, k)).chain([0, 0xffff_ffff, 1 << 32, u64::MAX]) {
            for n in [1, 2, 3, 2600, 1 << 31, u32::MAX, (bits >> 7) as u32] {
                assert_eq!(split(bits, n), (scaled(bits, n as usize) as u32, bits.wrapping_mul(n.into())));
            }
        }
    }

    #[test]
    fn both_forms_of_a_uniform_draw_agree() {
        for key in (0..10_000).map(|k| mix(0, k)).chain([0, 1 << 11, 1 << 43, u64::MAX]) {
            assert_eq!(key_value(key), (key >> 11) as f64);
            assert!([0.0, GRAIN].contains(&(uniform_of(key) - rough_uniform_of(key))));
            assert_eq!(wide_uniform(&mut stream(key)), uniform(&mut stream(key)));
        }
    }
}
