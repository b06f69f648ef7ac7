//! Elementary functions, and the arithmetic of ages.
//!
//! `exp` and `log` have no branch and no fused multiply-add, so they vectorise and give the same
//! bits on every instruction set. Both are within 2 ulps of the true value.

/// The largest int: beyond it, an `f64` no longer tells neighbouring ints apart.
pub const MAX_INT: f64 = 9_007_199_254_740_991.0;

/// Adding this to a small number rounds it to an int, which then sits in the low bits.
pub const ROUNDER: f64 = 6_755_399_441_055_744.0;
/// ln 2 in two parts, of which the first times any exponent is exact.
const LN2_HIGH: f64 = f64::from_bits(std::f64::consts::LN_2.to_bits() & !0xffff_ffff);
const LN2_LOW: f64 = 4.749_325_039_031_672_6e-7;

/// The int nearest to `x`, which is cheaper than a cast and vectorises. It is huge if `x` is negative, huge or NaN.
#[inline(always)]
pub fn index(x: f64) -> usize {
    usize::try_from((x + ROUNDER).to_bits().wrapping_sub(ROUNDER.to_bits())).unwrap_or(usize::MAX)
}

/// e to the power `x`: a polynomial of the remainder after taking out a power of two.
#[inline(always)]
pub fn exp(x: f64) -> f64 {
    let x = if x > 710.0 { 710.0 } else { x };
    let x = if x < -746.0 { -746.0 } else { x };
    let (power, rest) = reduce(x);
    // Two halves of the power, so that each is a normal number and the product overflows or underflows properly.
    let biased = power.wrapping_add(2046);
    let half = biased >> 1;
    exp_of_rest(rest) * f64::from_bits(half << 52) * f64::from_bits(biased.wrapping_sub(half) << 52)
}

/// [`exp`] of each value, with the same bits. It is quicker unless a power of two is extreme.
#[inline(always)]
pub fn exp_all(values: &[f64], out: &mut [f64]) {
    let mut spread = 0;
    for (out, &x) in out.iter_mut().zip(values) {
        let (power, rest) = reduce(x);
        (*out, spread) = (rest, spread | power.wrapping_add(512));
    }
    if spread >= 1024 {
        for (out, &x) in out.iter_mut().zip(values) {
            *out = exp(x);
        }
        return;
    }
    for (out, &x) in out.iter_mut().zip(values) {
        *out = f64::from_bits(exp_of_rest(*out).to_bits().wrapping_add(reduce(x).0 << 52));
    }
}

/// `k`, in two's complement, and `x - k ln 2`, for the nearest `k`.
#[inline(always)]
fn reduce(x: f64) -> (u64, f64) {
    let shifted = x * std::f64::consts::LOG2_E + ROUNDER;
    let k = shifted - ROUNDER;
    (shifted.to_bits().wrapping_sub(ROUNDER.to_bits()), (x - k * LN2_HIGH) - k * LN2_LOW)
}

/// e to the power `r`, for `|r| <= ln 2 / 2`.
#[inline(always)]
fn exp_of_rest(r: f64) -> f64 {
    // The polynomial that meets `(e^r - 1 - r) / r^2` at the 10 Chebyshev nodes of that range.
    const PAIRS: [[f64; 2]; 5] = [
        [0.500_000_000_000_000_1, 0.166_666_666_666_666_69],
        [0.041_666_666_666_624_13, 0.008_333_333_333_330_062],
        [0.001_388_888_891_721_371_7, 0.000_198_412_698_630_536_18],
        [2.480_152_129_595_437_6e-5, 2.755_726_845_999_706_4e-6],
        [2.762_008_844_540_974_6e-7, 2.510_038_549_551_032e-8],
    ];
    let (pair, r2) = (|k: usize| PAIRS[k][0] + r * PAIRS[k][1], r * r);
    let r4 = r2 * r2;
    1.0 + (r + r2 * ((pair(0) + r2 * pair(1)) + r4 * ((pair(2) + r2 * pair(3)) + r4 * pair(4))))
}

/// The natural logarithm: the series of `2 atanh(s)` for a mantissa `(1 + s) / (1 - s)` near 1.
#[inline(always)]
pub fn log(x: f64) -> f64 {
    let (normal, lifted) = if x < f64::MIN_POSITIVE { (x * (1u64 << 54) as f64, 54.0) } else { (x, 0.0) };
    let value = if x < f64::INFINITY { log_of_scaled(normal, lifted) } else { x };
    let outside = if x == 0.0 { f64::NEG_INFINITY } else { f64::NAN };
    if x > 0.0 { value } else { outside }
}

/// [`log`] of a number that is positive and normal.
#[inline(always)]
pub fn log_of_normal(x: f64) -> f64 {
    log_of_scaled(x, 0.0)
}

/// The logarithm of `normal / 2^lifted`.
#[inline(always)]
fn log_of_scaled(normal: f64, lifted: f64) -> f64 {
    let (k, mantissa) = take_apart(normal);
    let (k, f) = (k - lifted, mantissa - 1.0);
    let s = f / (2.0 + f);
    k * LN2_HIGH + (f - (s * (f - series_tail(s)) - k * LN2_LOW))
}

/// Turns uniform draws on `(0, 1]` into exponential ones: minus their logarithms, to within 4 ulps.
#[inline(always)]
pub fn to_exponentials<const N: usize>(draws: &mut [f64; N]) {
    // Two short loops overlap their work far better than one long one.
    let mut powers = [0.0; N];
    for (draw, power) in draws.iter_mut().zip(&mut powers) {
        let (k, mantissa) = take_apart(*draw);
        (*draw, *power) = ((1.0 - mantissa) / (1.0 + mantissa), k * std::f64::consts::LN_2);
    }
    for (s, power) in draws.iter_mut().zip(&powers) {
        *s = *s * (2.0 + series_tail(*s)) - power;
    }
}

/// A positive normal number as a power of two, and a mantissa between the square roots of 1/2 and 2.
#[inline(always)]
fn take_apart(normal: f64) -> (f64, f64) {
    let floor = std::f64::consts::FRAC_1_SQRT_2.to_bits();
    let moved = normal.to_bits().wrapping_add(1f64.to_bits() - floor);
    let k = f64::from_bits(ROUNDER.to_bits() | (moved >> 52)) - (ROUNDER + 1023.0);
    (k, f64::from_bits((moved & ((1 << 52) - 1)) + floor))
}

/// `2 atanh(s) / s - 2`, for the `s` of such a mantissa.
#[inline(always)]
fn series_tail(s: f64) -> f64 {
    let z = s * s;
    let z2 = z * z;
    // The polynomial that meets it at the 7 Chebyshev nodes of the range of `z`.
    let low = (0.666_666_666_666_667 + z * 0.399_999_999_998_994_44)
        + z2 * (0.285_714_286_260_032_7 + z * 0.222_222_111_302_598_78);
    let high = (0.181_828_894_556_749_47 + z * 0.153_317_106_182_107_73) + z2 * 0.146_165_854_248_886_2;
    z * (low + (z2 * z2) * high)
}

/// The age at `time`, on the right side of every birthday however the subtraction rounds.
#[inline]
pub fn age(time: f64, birth: f64, age_max: f64) -> f64 {
    let age = time - birth;
    let whole = (age + ROUNDER) - ROUNDER;
    // Someone given a whole age may have no birth from which it is reached exactly: see `birth`.
    let just_reached = time > birth + whole && whole > 0.0 && age <= whole + f64::EPSILON * birth.abs();
    if time == birth + age_max {
        age_max
    } else if time == birth + whole || just_reached {
        whole
    } else if time < birth + whole && age >= whole {
        whole.next_down()
    } else {
        age
    }
}

/// The birth time of someone who has reached `age` at `time`.
#[inline]
pub fn birth(time: f64, age: f64) -> f64 {
    let birth = time - age;
    if birth + age > time { birth.next_down() } else { birth }
}

/// A sum from which terms can be taken out again without leaving a trace.
#[derive(Clone, Copy, Debug, Default)]
pub struct Tally {
    high: f64,
    /// The rounding errors of `high`.
    low: f64,
    terms: i32,
    /// How many terms are NaN or infinite; they are kept out of the arithmetic.
    invalid: i32,
}

impl Tally {
    /// Puts `term` in (`sign` 1) or takes it out (`sign` -1).
    #[inline]
    pub fn change(&mut self, term: f64, sign: i32) {
        if !term.is_finite() {
            self.invalid += sign;
        } else if term != 0.0 {
            self.terms += sign;
            self.add(term * f64::from(sign));
        }
    }

    /// Adds everything that was put into or taken out of `other`.
    pub fn merge(&mut self, other: &Self) {
        self.terms += other.terms;
        self.invalid += other.invalid;
        self.add(other.high);
        self.low += other.low;
    }

    #[inline]
    fn add(&mut self, x: f64) {
        let sum = self.high + x;
        let part = sum - self.high;
        self.low += (self.high - (sum - part)) + (x - part);
        self.high = sum;
    }

    /// The sum: exactly 0 without terms, and NaN if one is not finite.
    #[inline]
    pub fn value(&self) -> f64 {
        match (self.invalid, self.terms) {
            (0, 0) => 0.0,
            (0, _) => self.high + self.low,
            _ => f64::NAN,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn close(ours: f64, exact: f64) -> bool {
        ours == exact || (ours.is_nan() && exact.is_nan()) || ours.to_bits().abs_diff(exact.to_bits()) <= 2
    }

    #[test]
    fn exp_and_log_are_within_two_ulps() {
        let special = [0.0, -0.0, 1.0, -1.0, f64::INFINITY, f64::NEG_INFINITY, f64::NAN, 5e-324, 709.78, 709.79];
        let grid = (-750_000..750_000).map(|k| f64::from(k) * 0.001_000_3);
        for x in grid.chain(special) {
            assert!(close(exp(x), x.exp()), "exp({x}) = {}", exp(x));
            for y in [x, x.exp(), 1.0 + x * 1e-7] {
                assert!(close(log(y), y.ln()), "log({y}) = {}", log(y));
            }
        }
    }

    #[test]
    fn exponentials_are_within_four_ulps() {
        for k in 0..1_000_000 {
            let uniforms = [1.0 - f64::from(k) * 1e-6, 1.0 - f64::from(k) * f64::EPSILON, 0.999_96f64.powi(k)];
            let mut draws = uniforms;
            to_exponentials(&mut draws);
            for (draw, uniform) in draws.into_iter().zip(uniforms) {
                assert!(draw.to_bits().abs_diff(uniform.ln().abs().to_bits()) <= 4, "{draw} from {uniform}");
            }
        }
    }

    #[test]
    fn exp_has_the_same_bits_on_columns() {
        let extremes =
            [0.0, 354.0, 355.0, -355.0, -356.0, -708.5, -745.0, 710.0, 1e300, -1e18, f64::INFINITY, f64::NAN];
        for extreme in extremes {
            let values: Vec<f64> = (-3500..3500).map(|k| f64::from(k) * 0.100_3).chain([extreme]).collect();
            let mut out = values.clone();
            exp_all(&values, &mut out);
            assert!(values.iter().zip(out).all(|(&x, y)| exp(x) == y || x.is_nan() && y.is_nan()), "beside {extreme}");
        }
    }

    #[test]
    fn birthdays_are_exact() {
        for k in 0..10_000 {
            let born = f64::from(k) * 0.013_7 - 70.0;
            let birthday = born + 65.0;
            assert_eq!(age(birthday, born, f64::INFINITY), 65.0);
            assert!(age(birthday.next_down(), born, f64::INFINITY) < 65.0);
            for given in [1.0, 3.0, 65.0] {
                assert_eq!(age(born, birth(born, given), f64::INFINITY), given);
            }
        }
    }

    #[test]
    fn a_tally_forgets_what_was_taken_out() {
        let mut tally = Tally::default();
        for (term, sign) in [(0.1, 1), (1e20, 1), (f64::NAN, 1), (1e20, -1), (f64::NAN, -1)] {
            tally.change(term, sign);
        }
        assert_eq!(tally.value(), 0.1);
        tally.change(0.1, -1);
        assert_eq!(tally.value(), 0.0);
    }
}
