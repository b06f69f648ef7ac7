//! Small tables that spare the search of an envelope.

use std::ops::Range;

use super::envelope::Cell;

/// The whole part of a small `x` that is not negative; one more if `x` is within 2^-21 of that. It is cheaper than a cast.
#[inline(always)]
fn whole(x: f64) -> usize {
    ((x + 4_294_967_296.0).to_bits() >> 20) as u32 as usize
}

/// For each of some increasing values, the first of `cells` that it has not `passed`. Any value up to the next
/// nearly always lies in that cell or the one after.
fn guide(cells: Range<usize>, values: impl Iterator<Item = f64>, passed: impl Fn(usize, f64) -> bool) -> Box<[u32]> {
    let mut cell = cells.start;
    let guide = values.map(|value| {
        cell += (cell..cells.end - 1).take_while(|&cell| passed(cell, value)).count();
        cell as u32
    });
    guide.collect()
}

/// A guide to the cells by the clock, in equal steps.
#[derive(Clone, Debug)]
pub struct Along {
    cells: Box<[u32]>,
    steps_per_unit: f64,
}

impl Along {
    pub fn new(cells: &[Cell], start: f64, end: f64) -> Self {
        let steps = (4 * cells.len()).next_power_of_two().min(1 << 14);
        let steps_per_unit = (steps as f64 / (end - start)).min(f64::MAX);
        // A hair to the right, so that a jump on a step of the guide needs no second look.
        let values = (0..=steps).map(|step| start + (step as f64 + 1e-6) / steps_per_unit);
        Self { cells: guide(0..cells.len(), values, |k, x| cells[k].end <= x), steps_per_unit }
    }

    #[inline(always)]
    pub fn get(&self, from_start: f64) -> u32 {
        self.cells.get(whole(from_start * self.steps_per_unit)).copied().unwrap_or(0)
    }
}

/// A guide to the cells of one stretch by the leading bits of the integral, which in a life table spans many
/// powers of two.
#[derive(Clone, Debug)]
pub struct Within {
    cells: Box<[u32]>,
    least: f64,
    most: f64,
    dropped_bits: u32,
}

impl Within {
    pub fn new(cells: &[Cell], stretch: Range<usize>) -> Self {
        let own = &cells[stretch.clone()];
        let total = own[own.len() - 1].before.max(f64::MIN_POSITIVE);
        let first = own.iter().map(|cell| cell.before).find(|&before| before > 0.0).unwrap_or(total);
        let least = (first / 2.0).max(own[own.len() / 2].before / 1024.0).max(total * 1e-18);
        let binades = 2 + ((total.to_bits() - least.to_bits()) >> 52) as usize;
        let dropped_bits = 52 - (12 * own.len() / binades).clamp(1, 1024).ilog2();
        let steps = least.to_bits() >> dropped_bits..=(total.to_bits() >> dropped_bits) + 1;
        let value = |step: u64| f64::from_bits(step << dropped_bits);
        let (least, most) = (value(*steps.start()), value(*steps.end()));
        Self { cells: guide(stretch, steps.map(value), |k, sum| cells[k].after <= sum), least, most, dropped_bits }
    }

    #[inline(always)]
    pub fn get(&self, integral: f64) -> u32 {
        let integral = if integral > self.least { integral } else { self.least };
        let integral = if integral < self.most { integral } else { self.most };
        self.cells[((integral.to_bits() - self.least.to_bits()) >> self.dropped_bits) as usize]
    }
}

/// The integral of one stretch at equal steps of the clock, which shows at once that most searches find nothing.
#[derive(Clone, Debug)]
pub struct Outline {
    /// Taken a hair before each step; NaN outside the stretch.
    integrals: Box<[f32; Self::STEPS + 2]>,
    steps_per_unit: f64,
}

impl Outline {
    const STEPS: usize = 128;
    /// A share of a step that exceeds the rounding of [`whole`].
    const HAIR: f64 = 1e-5;

    /// `stretch` ends with its barrier, and lies between `start` and `end`.
    pub fn new(stretch: &[Cell], start: f64, end: f64) -> Self {
        let (width, mut k) = ((end - start) / Self::STEPS as f64, 0);
        // A hair must not be lost in the rounding of the clock.
        let usable = width.is_normal() && width > 1e-9 * start.abs().max(end.abs());
        let integrals = std::array::from_fn(|step| {
            let x = start + (step as f64 - Self::HAIR).max(0.0) * width;
            k += stretch[k..stretch.len() - 1].iter().take_while(|cell| cell.end <= x).count();
            let cell = &stretch[k];
            if usable && cell.start <= x && !cell.is_barrier() { cell.integral(x) as f32 } else { f32::NAN }
        });
        Self { integrals: Box::new(integrals), steps_per_unit: width.recip() }
    }

    /// Whether the integral from `from` to `to`, both counted from the start, is surely under `mass` and meets no barrier.
    #[inline(always)]
    pub fn falls_short(&self, from: f64, to: f64, mass: f64) -> bool {
        let at = |step: f64| {
            let last = (Self::STEPS + 1) as f64;
            f64::from(self.integrals[whole(if step < last { step } else { last }).min(Self::STEPS + 1)])
        };
        let (before, after) = (at(from * self.steps_per_unit), at(to * self.steps_per_unit + (1.0 + 2.0 * Self::HAIR)));
        // The margins cover the rounding to `f32`.
        after * (1.0 + 1e-6) + 1e-37 - before < mass
    }
}
