//! Interval arithmetic: the source of every bound.
//!
//! The invariant: whatever [`Op::apply`] returns for points inside the arguments lies inside the
//! result. Rounding is monotone, so sums, products, quotients and roots need no widening; the other
//! functions are widened by a few ulps.

use std::f64::consts::{FRAC_PI_2, PI, TAU};
use std::sync::Arc;

use super::grid::Grid;
use super::op::{ONSET_FLAT, ONSET_STEEPEST, Op};
use crate::math::{self, MAX_INT};

const INF: f64 = f64::INFINITY;

/// The values from `lo` to `hi`, infinite ends included, and NaN too if `nan` is set.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Interval {
    pub lo: f64,
    pub hi: f64,
    pub nan: bool,
}

impl Interval {
    pub const EMPTY: Self = Self { lo: INF, hi: -INF, nan: false };
    pub const NAN: Self = Self { lo: INF, hi: -INF, nan: true };
    pub const ALL: Self = Self::new(-INF, INF);

    pub const fn new(lo: f64, hi: f64) -> Self {
        Self { lo, hi, nan: false }
    }

    #[inline]
    pub fn point(x: f64) -> Self {
        if x.is_nan() { Self::NAN } else { Self::new(x, x) }
    }

    /// The smallest interval that holds all the values.
    #[inline]
    pub fn of(values: impl IntoIterator<Item = f64>) -> Self {
        values.into_iter().fold(Self::EMPTY, Self::including)
    }

    #[inline]
    pub fn including(self, x: f64) -> Self {
        let (lo, hi) = (if x < self.lo { x } else { self.lo }, if x > self.hi { x } else { self.hi });
        Self { lo, hi, nan: self.nan | x.is_nan() }
    }

    #[inline]
    pub fn union(self, other: Self) -> Self {
        Self { lo: self.lo.min(other.lo), hi: self.hi.max(other.hi), nan: self.nan | other.nan }
    }

    #[inline]
    pub fn or_nan(self, nan: bool) -> Self {
        Self { nan: self.nan | nan, ..self }
    }

    /// Whether it holds no number.
    #[inline]
    pub fn is_empty(self) -> bool {
        self.lo > self.hi
    }

    #[inline]
    pub fn is_point(self) -> bool {
        self.lo == self.hi && !self.nan
    }

    #[inline]
    pub fn contains(self, x: f64) -> bool {
        if x.is_nan() { self.nan } else { self.lo <= x && x <= self.hi }
    }

    /// The part from `lo` to `hi`, where anything outside becomes NaN.
    fn restricted(self, lo: f64, hi: f64) -> Self {
        let inside = Self::new(self.lo.max(lo), self.hi.min(hi));
        if inside.is_empty() { Self::NAN } else { inside.or_nan(self.lo < lo || self.hi > hi) }
    }

    fn is_finite(self) -> bool {
        self.lo > -INF && self.hi < INF
    }

    fn abs(self) -> Self {
        Self::new(self.lo.max(-self.hi).max(0.0), self.hi.max(-self.lo))
    }

    /// Widened by a few ulps, but never across zero nor past `floor` and `ceiling`.
    fn widened(self, floor: f64, ceiling: f64) -> Self {
        const SLACK: f64 = 8.0 * f64::EPSILON;
        let up = |x: f64| match x {
            _ if x > 0.0 => x * (1.0 + SLACK) + 2e-323,
            _ if x < 0.0 => (x.max(f64::MIN) * (1.0 - SLACK) + 2e-323).min(0.0),
            _ => x,
        };
        if self.is_empty() {
            self
        } else {
            Self { lo: (-up(-self.lo)).max(floor), hi: up(self.hi).min(ceiling), ..self }
        }
    }

    pub fn times(self, other: Self) -> Self {
        if self.is_empty() || other.is_empty() {
            return Self::NAN;
        }
        let mut range = Self::of([self.lo * other.lo, self.lo * other.hi, self.hi * other.lo, self.hi * other.hi]);
        if self.contains(0.0) || other.contains(0.0) {
            range = range.including(0.0);
        }
        range.or_nan(self.contains(0.0) && !other.is_finite() || other.contains(0.0) && !self.is_finite())
    }

    fn over(self, other: Self) -> Self {
        let (lo, hi) = (other.lo + 0.0, other.hi + 0.0);
        if lo < 0.0 && hi >= 0.0 {
            return if self.lo == 0.0 && self.hi == 0.0 { Self::point(0.0) } else { Self::ALL }.or_nan(true);
        }
        let range = Self::of([self.lo / lo, self.lo / hi, self.hi / lo, self.hi / hi]);
        if range.nan { range.including(0.0) } else { range.or_nan(lo == 0.0 && self.contains(0.0)) }
    }

    /// Whether some `phase + k * period` may lie inside.
    fn meets(self, phase: f64, period: f64) -> bool {
        let slack = 4.0 * f64::EPSILON * (1.0 + self.abs().hi);
        !self.is_finite() || ((self.lo - phase) / period - slack).ceil() <= ((self.hi - phase) / period + slack).floor()
    }

    /// The range of a sine wave `f` that peaks at `peak`.
    fn wave(self, f: fn(f64) -> f64, peak: f64) -> Self {
        let ends = Self::of([f(self.lo), f(self.hi)]).widened(-1.0, 1.0);
        let lo = if self.meets(peak + PI, TAU) { -1.0 } else { ends.lo };
        Self { lo, hi: if self.meets(peak, TAU) { 1.0 } else { ends.hi }, nan: ends.nan }
    }

    fn power(self, exponent: Self) -> Self {
        let corners = |base: Self| {
            let ends = [base.lo + 0.0, base.hi + 0.0];
            let side = |power: f64| Self::of(ends.map(|x| x.powf(power)));
            let other = if exponent.lo == exponent.hi { Self::EMPTY } else { side(exponent.hi) };
            side(exponent.lo).union(other).widened(0.0, INF)
        };
        let positive = if self.hi >= 0.0 { corners(Self::new(self.lo.max(0.0), self.hi)) } else { Self::EMPTY };
        if self.lo >= 0.0 {
            return positive;
        }
        let size = corners(Self::new((-self.hi).max(0.0), -self.lo));
        let mirrored = Self::new(-size.hi, -size.lo);
        positive.union(match exponent.lo % 2.0 {
            rest if exponent.is_point() && rest == 0.0 => size,
            rest if exponent.is_point() && rest.abs() == 1.0 => mirrored,
            _ if exponent.is_point() && exponent.is_finite() && self.lo > -INF => Self::NAN,
            _ => size.union(mirrored).or_nan(true),
        })
    }

    fn onset(self, exponent: Self) -> Self {
        if !(self.lo < ONSET_FLAT && self.hi > 0.0 && exponent.lo < 0.0 && exponent.hi >= ONSET_STEEPEST) {
            return self.power(exponent);
        }
        let flat = |power: f64| ONSET_FLAT.powf(power) / (power + 1.0);
        let flat = Self::of([exponent.lo.max(ONSET_STEEPEST), exponent.hi.min(0.0)].map(flat)).widened(0.0, INF);
        if self.lo > 0.0 && exponent.lo >= ONSET_STEEPEST && exponent.hi < 0.0 {
            return if self.hi < ONSET_FLAT {
                flat
            } else {
                flat.union(Self::new(ONSET_FLAT, self.hi).power(exponent))
            };
        }
        flat.union(self.power(exponent))
    }

    fn floor_over(self, other: Self) -> Self {
        let quotient = self.over(other);
        if !self.is_finite() || !other.is_finite() || other.contains(0.0) || !(quotient.abs().hi < 1e15) {
            return Self::ALL.or_nan(true);
        }
        let corners = [(self.lo, other.lo), (self.lo, other.hi), (self.hi, other.lo), (self.hi, other.hi)];
        Self::of(corners.map(|(a, b)| Op::FloorDiv.apply(a, b, 0.0, &[])))
    }

    fn modulo(self, other: Self) -> Self {
        if other.is_point() && self.floor_over(other).is_point() {
            return Self::of([self.lo, self.hi].map(|a| Op::Mod.apply(a, other.lo, 0.0, &[])));
        }
        other.including(0.0).or_nan(other.contains(0.0) || !self.is_finite()).union(if other.is_finite() {
            Self::EMPTY
        } else {
            self
        })
    }
}

fn truth(can_hold: bool, can_fail: bool) -> Interval {
    Interval::new(if can_fail { 0.0 } else { 1.0 }, if can_hold { 1.0 } else { 0.0 })
}

impl Op {
    /// An interval that holds the operation's value at every point of its arguments.
    /// Arguments beyond its arity are the point 0.
    #[inline]
    pub fn range(self, a: Interval, b: Interval, c: Interval, grids: &[Arc<Grid>]) -> Interval {
        if a.is_point() && b.is_point() && c.is_point() && !matches!(self, Op::Draw(..)) {
            return Interval::point(self.apply(a.lo, b.lo, c.lo, grids));
        }
        let side = |taken: bool, range: Interval| if taken { range } else { Interval::EMPTY };
        match self {
            Op::Select => side(a.hi > 0.0, b).union(side(a.lo <= 0.0, c)).or_nan(a.nan),
            Op::And | Op::Or => {
                let settles = if self == Op::And { 0.0 } else { 1.0 };
                let open = |x: Interval| x.contains(1.0 - settles) || x.nan;
                side(a.contains(settles) || b.contains(settles), Interval::point(settles))
                    .union(side(a.contains(1.0 - settles) && b.contains(1.0 - settles), Interval::point(1.0 - settles)))
                    .or_nan(a.nan && open(b) || b.nan && open(a))
            }
            Op::Draw(..) => Interval::ALL.or_nan(true),
            _ if a.is_empty() || b.is_empty() || c.is_empty() => Interval::NAN,
            _ => self.range_of_numbers(a, b, c, grids).or_nan(a.nan | b.nan | c.nan),
        }
    }

    fn range_of_numbers(self, a: Interval, b: Interval, c: Interval, grids: &[Arc<Grid>]) -> Interval {
        let monotone = |f: fn(f64) -> f64, x: Interval| {
            if x.is_empty() { Interval::NAN } else { Interval { lo: f(x.lo), hi: f(x.hi), nan: x.nan } }
        };
        let exact = |x: Interval| x.restricted(-MAX_INT, MAX_INT);
        let ends = || Interval::of([self.apply(a.lo, b.lo, 0.0, grids), self.apply(a.hi, b.hi, 0.0, grids)]);
        let add = |b: Interval| {
            let (lo, hi) = (a.lo + b.lo, a.hi + b.hi);
            Interval::new(if lo.is_nan() { -INF } else { lo }, if hi.is_nan() { INF } else { hi })
                .or_nan(a.hi == INF && b.lo == -INF || a.lo == -INF && b.hi == INF)
        };
        let overlap = a.lo <= b.hi && b.lo <= a.hi;
        let same = a.lo == b.hi && b.lo == a.hi;
        match self {
            Op::Neg | Op::Not | Op::Band(_) | Op::Min | Op::Max => ends(),
            Op::Abs => a.abs(),
            Op::Square => monotone(|x| x * x, a.abs()),
            Op::Sqrt => monotone(f64::sqrt, a.restricted(0.0, INF)),
            Op::Exp => {
                let top = if a.hi <= 0.0 { 1.0 } else { INF };
                monotone(math::exp, a).widened(if a.lo >= 0.0 { 1.0 } else { 0.0 }, top)
            }
            Op::Log => monotone(math::log, a.restricted(0.0, INF)).widened(-INF, INF),
            Op::Sin => a.wave(f64::sin, FRAC_PI_2),
            Op::Cos => a.wave(f64::cos, 0.0),
            Op::Tan if a.meets(FRAC_PI_2, PI) => Interval::ALL.or_nan(!a.is_finite()),
            Op::Tan => ends().widened(-INF, INF),
            Op::Tanh => ends().widened(-1.0, 1.0),
            Op::Floor => exact(monotone(f64::floor, a)),
            Op::Ceil => exact(monotone(f64::ceil, a)),
            Op::Exact => exact(a),
            Op::Add => add(b),
            Op::Sub => add(Interval::new(-b.hi, -b.lo)),
            Op::Mul => a.times(b),
            Op::Div => a.over(b),
            Op::Mean => {
                // A mean lies among its terms, up to the rounding of their sum.
                let (quotient, slack) = (a.over(b), 1e-9 * c.abs().hi);
                let lo = if c.lo >= 0.0 { (c.lo - slack).max(0.0) } else { c.lo - slack };
                let range = Interval::new(quotient.lo.max(lo), quotient.hi.min(c.hi + slack));
                if range.is_empty() { Interval::NAN } else { range.or_nan(quotient.nan) }
            }
            Op::FloorDiv => a.floor_over(b),
            Op::Mod => a.modulo(b),
            Op::Pow => a.power(b),
            Op::Onset => a.onset(b),
            Op::Lt => truth(a.lo < b.hi, a.hi >= b.lo),
            Op::Le => truth(a.lo <= b.hi, a.hi > b.lo),
            Op::Eq => truth(overlap, !same),
            Op::Ne => truth(!same, overlap),
            Op::Capped => a.restricted(-INF, b.hi * (1.0 + 1e-12)).or_nan(a.hi > b.lo * (1.0 + 1e-12)),
            Op::Find(grid) => grids[grid as usize].find_range(a),
            Op::Linear(grid) => grids[grid as usize].interpolate_range(a),
            Op::Cell(grid) => grids[grid as usize].cell_range([a, b, c]),
            _ => Interval::ALL.or_nan(true),
        }
    }
}
