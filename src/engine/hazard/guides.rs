//! Small tables that spare the search of an envelope.

use std::ops::Range;

use super::envelope::Cell;
use super::lanes::either;

/// The whole part of a small `x` that is not negative; one more if `x` is within 2^-21 of that. It is cheaper than a cast.
#[inline(always)]
fn whole(x: f64) -> usize {
    ((x + 4_294_967_296.0).to_bits() >> 20) as u32 as usize
}

/// The cells and the guides of many envelopes. In two large blocks they take few pages, so a look-up seldom waits for
/// an address to be translated.
#[derive(Clone, Default)]
pub struct Store {
    pub cells: Vec<Cell>,
    guides: Vec<u32>,
    /// The last guide by the clock, which serves again for a table with the same edges.
    along: Range<usize>,
}

impl Store {
    /// Adds a guide: for each of some increasing values, the first of `cells` that it has not `passed`. Any value up
    /// to the next nearly always lies in that cell or the one after.
    fn guide(
        &mut self,
        cells: Range<usize>,
        values: impl Iterator<Item = f64>,
        passed: impl Fn(usize, f64) -> bool,
    ) -> Range<usize> {
        let (first, mut cell) = (self.guides.len(), cells.start);
        self.guides.extend(values.map(|value| {
            while cell + 1 < cells.end && passed(cell, value) {
                cell += 1;
            }
            cell as u32
        }));
        first..self.guides.len()
    }
}

/// A guide to the cells by the clock, in equal steps.
#[derive(Clone, Debug)]
pub struct Along {
    first: usize,
    steps: usize,
    steps_per_unit: f64,
}

impl Along {
    pub fn new(cells: &[Cell], start: f64, end: f64, store: &mut Store) -> Self {
        let steps = (4 * cells.len()).next_power_of_two().min(1 << 14);
        let steps_per_unit = (steps as f64 / (end - start)).min(f64::MAX);
        // A hair to the right, so that a jump on a step of the guide needs no second look.
        let values = (0..steps as u32 + 1).map(|step| start + (f64::from(step) + 1e-6) * steps_per_unit.recip());
        let guide = store.guide(0..cells.len(), values, |k, x| cells[k].end <= x);
        if store.guides[guide.clone()] == store.guides[store.along.clone()] {
            store.guides.truncate(guide.start);
        } else {
            store.along = guide;
        }
        Self { first: store.along.start, steps, steps_per_unit }
    }

    #[inline(always)]
    pub fn get(&self, store: &Store, from_start: f64) -> u32 {
        store.guides[self.first + whole(from_start * self.steps_per_unit).min(self.steps)]
    }
}

/// A guide to the cells of one stretch by the leading bits of the integral, which in a life table spans many
/// powers of two.
#[derive(Clone, Debug)]
pub struct Within {
    first: usize,
    least: f64,
    most: f64,
    dropped_bits: u32,
}

impl Within {
    pub fn new(cells: &[Cell], stretch: Range<usize>, store: &mut Store) -> Self {
        let own = &cells[stretch.clone()];
        let total = own[own.len() - 1].before.max(f64::MIN_POSITIVE);
        let first = own.iter().map(|cell| cell.before).find(|&before| before > 0.0).unwrap_or(total);
        let least = (first / 2.0).max(own[own.len() / 2].before / 1024.0).max(total * 1e-18);
        let binades = 2 + ((total.to_bits() - least.to_bits()) >> 52) as usize;
        let dropped_bits = 52 - (12 * own.len() / binades).clamp(1, 1024).ilog2();
        let steps = least.to_bits() >> dropped_bits..=(total.to_bits() >> dropped_bits) + 1;
        let value = |step: u64| f64::from_bits(step << dropped_bits);
        let (least, most) = (value(*steps.start()), value(*steps.end()));
        let first = store.guide(stretch, steps.map(value), |k, sum| cells[k].after <= sum).start;
        Self { first, least, most, dropped_bits }
    }

    #[inline(always)]
    pub fn get(&self, store: &Store, integral: f64) -> u32 {
        let integral = if integral > self.least { integral } else { self.least };
        let integral = if integral < self.most { integral } else { self.most };
        store.guides[self.first + ((integral.to_bits() - self.least.to_bits()) >> self.dropped_bits) as usize]
    }
}

/// Equal steps along the page of a clock on which most lives lie. All envelopes of a channel share them, so that
/// many lanes are measured at once.
#[derive(Clone, Copy, Debug)]
pub struct Ruler {
    start: f64,
    /// NaN where the steps would be lost in the rounding of the clock.
    steps_per_unit: f64,
}

impl Ruler {
    /// With both ends and [`Self::OFF`] the marks are a power of two, so a remainder does for a bounds check.
    const STEPS: usize = 126;
    /// The mark of whatever is off the ruler.
    const OFF: usize = Self::STEPS + 1;
    /// A share of a step that exceeds the rounding of a [`Mark`].
    const HAIR: f64 = 1e-5;

    pub fn new((start, end): (f64, f64)) -> Self {
        let width = (end - start) / Self::STEPS as f64;
        let usable = width.is_normal() && width > 1e-9 * start.abs().max(end.abs());
        Self { start, steps_per_unit: if usable { width.recip() } else { f64::NAN } }
    }

    /// A mark before `from` and one after `to`. The second means nothing if `to` is before the ruler.
    #[inline(always)]
    pub fn marks(&self, from: f64, to: f64) -> [Mark; 2] {
        let at_most = |step: f64, most: usize| if step < most as f64 { step } else { most as f64 };
        let [from, to] = [(from - self.start) * self.steps_per_unit, (to - self.start) * self.steps_per_unit];
        [
            Mark((either(from >= 0.0, at_most(from, Self::OFF), Self::OFF as f64) + Mark::LIFT).to_bits()),
            Mark((at_most(to, Self::STEPS) + (Mark::LIFT + 1.0 + 2.0 * Self::HAIR)).to_bits()),
        ]
    }
}

/// A number of steps along a [`Ruler`], lifted so that its whole part starts the high half of its bits.
#[derive(Clone, Copy, Default)]
pub struct Mark(u64);

impl Mark {
    const LIFT: f64 = (1 << 20) as f64;

    #[inline(always)]
    fn index(self) -> usize {
        (self.0 >> 32) as usize % (Ruler::OFF + 1)
    }
}

/// The integral of one stretch a hair before each mark of a [`Ruler`], or NaN outside the stretch. It shows at once
/// that most searches find nothing.
#[derive(Clone, Debug)]
pub struct Outline([f32; Ruler::OFF + 1]);

impl Outline {
    /// Added to every integral, so that no rise is subnormal, which is slow on some processors.
    const BASE: f64 = 1e-20;

    /// `stretch` ends with its barrier.
    pub fn new(stretch: &[Cell], ruler: Ruler) -> Self {
        let (width, mut k) = (ruler.steps_per_unit.recip(), 0);
        Self(std::array::from_fn(|mark| {
            let x = ruler.start + (mark as f64 - Ruler::HAIR).max(0.0) * width;
            k += stretch[k..stretch.len() - 1].iter().take_while(|cell| cell.end <= x).count();
            let cell = &stretch[k];
            let inside = mark != Ruler::OFF && cell.start <= x && !cell.is_barrier();
            if inside { (cell.integral(x) + Self::BASE) as f32 } else { f32::NAN }
        }))
    }

    #[inline(always)]
    pub fn height(&self, mark: Mark) -> f32 {
        self.0[mark.index()]
    }

    /// At least the integral between the heights at two [`Ruler::marks`]; NaN if there may be a barrier between them.
    #[inline(always)]
    pub fn rise(before: f32, after: f32) -> f32 {
        // Four units in the last place cover the rounding to `f32`, and turn infinity into NaN.
        f32::from_bits(after.to_bits().wrapping_add(4)) - before
    }
}
