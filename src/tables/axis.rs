//! Bands of age and time, and the search for the band that holds a value.

use std::hint::select_unpredictable;

use super::lives::{EPOCH, LANES, Lanes};
use crate::error::{Result, bail, number};
use crate::math::ROUNDER;

/// The most cells that a table may have.
const MAX_CELLS: usize = 10_000_000;

/// The cells of a Lexis diagram, laid out by age, then period, then group.
#[derive(Clone, Debug)]
pub struct Grid {
    pub ages: Axis,
    pub periods: Axis,
    pub groups: usize,
}

impl Grid {
    pub fn new(ages: &[f64], periods: &[f64], groups: usize) -> Result<Self> {
        let (ages, periods) = (Axis::new(ages, "ages")?, Axis::new(periods, "periods")?);
        check_size(ages.bands(), periods.bands(), "periods", groups)?;
        Ok(Self { ages, periods, groups })
    }

    pub fn cells(&self) -> usize {
        self.ages.bands() * self.periods.bands() * self.groups
    }

    #[inline]
    pub fn cell(&self, age: usize, period: usize, group: usize) -> usize {
        (age * self.periods.bands() + period) * self.groups + group
    }
}

/// Refuses a table of more than [`MAX_CELLS`].
pub fn check_size(ages: usize, times: usize, what: &str, groups: usize) -> Result<()> {
    if ages.saturating_mul(times).saturating_mul(groups.max(1)) > MAX_CELLS {
        bail!(
            Data,
            "a table of {ages} ages by {times} {what} by {groups} groups is beyond the limit of {MAX_CELLS} cells; \
             use wider bands or fewer groups"
        );
    }
    Ok(())
}

/// Consecutive bands. A search takes the first and last as open; `first` and `last` say where they end.
#[derive(Clone, Debug)]
pub struct Axis {
    pub first: f64,
    pub last: f64,
    /// The inner edges, between minus and plus infinity.
    fences: Vec<f64>,
    /// The first inner edge and the distance to each next one, if that is constant.
    even: Option<(f64, f64)>,
}

/// For each lane, a band and the times at which it begins and ends.
#[repr(C, align(64))]
pub struct Found {
    pub band: Lanes,
    pub lower: Lanes,
    pub upper: Lanes,
}

impl Found {
    pub const fn new() -> Self {
        Self { band: [0.0; LANES], lower: [0.0; LANES], upper: [0.0; LANES] }
    }
}

impl Axis {
    pub fn new(edges: &[f64], what: &str) -> Result<Self> {
        let [first, inner @ .., last] = edges else {
            bail!(Data, "{what} needs at least two edges, such as [0, 5, 10] for the bands [0, 5) and [5, 10)");
        };
        if let Some(pair) = edges.windows(2).find(|pair| !(pair[0] < pair[1])) {
            bail!(Data, "{what} must increase, but {} follows {}", number(pair[1]), number(pair[0]));
        }
        Ok(Self { first: *first, last: *last, ..Self::open(inner) })
    }

    /// The whole line, cut at finite and increasing points.
    pub fn open(inner: &[f64]) -> Self {
        let origin = inner.first().copied().unwrap_or(0.0);
        let width = inner.get(1).map_or(1.0, |second| second - origin);
        let even = inner.iter().zip(0u32..).all(|(&edge, k)| edge == origin + f64::from(k) * width);
        Self {
            first: f64::NEG_INFINITY,
            last: f64::INFINITY,
            fences: [&[f64::NEG_INFINITY], inner, &[f64::INFINITY]].concat(),
            even: even.then_some((origin, width)),
        }
    }

    #[inline]
    pub fn bands(&self) -> usize {
        self.fences.len() - 1
    }

    pub fn inner(&self) -> &[f64] {
        &self.fences[1..self.bands()]
    }

    /// Where `band` begins, the first being open; infinity for the one past the last.
    #[inline]
    pub fn fence(&self, band: usize) -> f64 {
        self.fences[band]
    }

    /// The band that holds `time` when the axis is laid from `origin`. With `BEFORE`, the band just before `time`.
    #[inline]
    pub fn band<const BEFORE: bool>(&self, origin: f64, time: f64) -> usize {
        self.inner().partition_point(|edge| passed::<BEFORE>(origin + edge, time))
    }

    /// [`Self::band`] for each lane. Times and origins are finite.
    #[inline(always)]
    pub fn find<const BEFORE: bool>(&self, origins: &Lanes, times: &Lanes, found: &mut Found) {
        if self.bands() == 1 {
            (found.band, found.lower, found.upper) = (EPOCH, [f64::NEG_INFINITY; LANES], [f64::INFINITY; LANES]);
            return;
        }
        if self.even.is_some_and(|even| self.divide::<BEFORE>(even, origins, times, found)) {
            return;
        }
        // Bisecting all lanes in step lets their loads overlap.
        let mut bands = [0; LANES];
        let (fences, mut size) = (&self.fences[..], self.bands());
        while size > 1 {
            let half = size / 2;
            for (lane, band) in bands.iter_mut().enumerate() {
                let edge = origins[lane] + fences[*band + half];
                *band = select_unpredictable(passed::<BEFORE>(edge, times[lane]), *band + half, *band);
            }
            size -= half;
        }
        for (lane, &band) in bands.iter().enumerate() {
            found.band[lane] = f64::from(band as u32);
            found.lower[lane] = origins[lane] + fences[band];
            found.upper[lane] = origins[lane] + fences[band + 1];
        }
    }

    /// Finds evenly spaced bands by arithmetic alone; false if rounding has led a lane astray.
    #[inline(always)]
    fn divide<const BEFORE: bool>(&self, even: (f64, f64), origins: &Lanes, times: &Lanes, found: &mut Found) -> bool {
        let (start, width) = even;
        let (scale, last) = (width.recip(), self.bands() as f64 - 2.0);
        let mut right = true;
        for lane in 0..LANES {
            let (origin, time) = (origins[lane], times[lane]);
            let edge = |k: f64| origin + (start + k * width);
            // The nearest inner edge is one end of the band; the other end lies beyond the time.
            let nearest = (least(most((time - origin - start) * scale, 0.0), last) + ROUNDER) - ROUNDER;
            let near = edge(nearest);
            let after = passed::<BEFORE>(near, time);
            let far = edge(if after { nearest + 1.0 } else { nearest - 1.0 });
            let lower = if after {
                near
            } else if nearest > 0.0 {
                far
            } else {
                f64::NEG_INFINITY
            };
            let upper = if !after {
                near
            } else if nearest < last {
                far
            } else {
                f64::INFINITY
            };
            right &= passed::<BEFORE>(lower, time) & !passed::<BEFORE>(upper, time);
            found.band[lane] = if after { nearest + 1.0 } else { nearest };
            (found.lower[lane], found.upper[lane]) = (lower, upper);
        }
        right
    }
}

#[inline(always)]
fn passed<const BEFORE: bool>(edge: f64, time: f64) -> bool {
    if BEFORE { edge < time } else { edge <= time }
}

/// A small whole number as an index. Unlike a cast, this vectorises.
#[inline(always)]
pub fn index(whole: f64) -> usize {
    (whole + ROUNDER).to_bits() as u32 as usize
}

/// The larger number, or `b` if `a` is NaN: one instruction, which `f64::max` is not.
#[inline(always)]
pub fn most(a: f64, b: f64) -> f64 {
    if a > b { a } else { b }
}

/// The smaller number, or `b` if `a` is NaN.
#[inline(always)]
pub fn least(a: f64, b: f64) -> f64 {
    if a < b { a } else { b }
}
