//! Person-time at a constant cost for each life.
//!
//! The lifelines through the inner corners of a grid are its diagonals. Everyone born between two
//! neighbouring diagonals, or exactly on one, takes the same path through the cells: they are a cohort.
//! A cell's place on any path is its age band plus its period. The time that it takes to cross a cell is
//! linear in the birth within a cohort, so the number and the mean birth of those who cross it are enough.
//! Both are kept as differences along the path, and a life touches them only at its two ends.

use super::axis::{Axis, Found, Grid, index, least, most};
use super::exposure::Lines;
use super::lives::{Block, EPOCH, LANE, LANES};

/// The most steps, over all paths and groups: 64 MB.
const MAX_STEPS: usize = 1 << 21;

/// What changes at one step of a path.
#[derive(Clone, Copy, Default)]
#[repr(C, align(32))]
struct Step {
    /// The change in how many cross the whole cell.
    lives: f64,
    /// The change in the sum of their births, less the cohort's anchor.
    births: f64,
    /// The time lived in the cell before by those who start there.
    head: f64,
    /// The time lived in this cell by those who stop in it, having started in another.
    tail: f64,
}

impl Step {
    /// Adding to all four fields takes one vector instruction.
    #[inline(always)]
    fn add(&mut self, other: Self) {
        let Self { lives, births, head, tail } = *self;
        *self = Self {
            lives: lives + other.lives,
            births: births + other.births,
            head: head + other.head,
            tail: tail + other.tail,
        };
    }
}

pub struct Cohorts {
    /// Cohort `2k` is born inside band `k` of this axis, and cohort `2k - 1` on its lower edge.
    diagonals: Axis,
    /// Within this distance of a diagonal, rounding decides a life's path, so it joins no cohort.
    margin: f64,
    /// A cohort's anchor is its birth nearest to this, which keeps the sums small.
    pivot: f64,
    path: usize,
    /// By group, cohort and place; then a spare one for each [`LANE`].
    steps: Vec<Step>,
    found: Box<Found>,
}

impl Cohorts {
    /// None where following `rows` lives cell by cell is cheaper, or the paths are too many.
    pub fn new(grid: &Grid, rows: usize) -> Option<Self> {
        let (ages, periods) = (grid.ages.inner(), grid.periods.inner());
        let path = grid.ages.bands() + grid.periods.bands();
        let budget = MAX_STEPS.min(rows.saturating_mul(path) / 16);
        if ages.len() * periods.len() > budget {
            return None;
        }
        let largest = ages.iter().chain(periods).fold(1.0, |largest, edge| edge.abs().max(largest));
        let margin = 64.0 * f64::EPSILON * largest;
        let mut corners: Vec<f64> = periods.iter().flat_map(|time| ages.iter().map(move |age| time - age)).collect();
        corners.sort_unstable_by(f64::total_cmp);
        corners.dedup_by(|next, kept| *next - *kept <= margin / 2.0);
        let steps = ((2 * corners.len() + 1) * path).saturating_mul(grid.groups.max(1));
        (steps <= budget && largest < 1e100).then(|| Self {
            diagonals: Axis::open(&corners),
            margin,
            pivot: corners.get(corners.len() / 2).copied().unwrap_or(0.0),
            path,
            steps: vec![Step::default(); steps + LANES],
            found: Box::new(Found::new()),
        })
    }

    fn len(&self) -> usize {
        2 * self.diagonals.bands() - 1
    }

    /// Adds the lines that belong to a cohort and marks the others as `left`; true if none is left.
    #[inline(always)]
    pub fn add(&mut self, block: &Block, lines: &Lines, left: &mut [bool; LANES]) -> bool {
        self.diagonals.find::<false>(&EPOCH, &block.birth, &mut self.found);
        let (cohorts, path, spare) = (self.len() as f64, self.path as f64, (self.steps.len() - LANES) as f64);
        let (mut joins, mut leaves) = ([0; LANES], [0; LANES]);
        let (mut births, mut heads, mut tails) = (EPOCH, EPOCH, EPOCH);
        let mut all = true;
        for lane in 0..LANES {
            let (birth, start, stop) = (block.birth[lane], lines.start[lane], lines.stop[lane]);
            let (lower, upper) = (self.found.lower[lane], self.found.upper[lane]);
            let on = birth == lower;
            let clear = on | ((birth - lower > self.margin) & (upper - birth > self.margin));
            let cohort = 2.0 * self.found.band[lane] - if on { 1.0 } else { 0.0 };
            let base = (block.group[lane] * cohorts + cohort) * path;
            let first = lines.first_age.band[lane] + lines.first_period.band[lane];
            let last = lines.last_age.band[lane] + lines.last_period.band[lane];
            let taken = clear & (start < stop);
            joins[lane] = index(if taken { base + first + 1.0 } else { spare + LANE[lane] });
            leaves[lane] = index(if taken { base + most(last, first + 1.0) } else { spare + LANE[lane] });
            births[lane] = if on { 0.0 } else { birth - least(most(self.pivot, lower), upper) };
            heads[lane] = least(least(lines.first_age.upper[lane], lines.first_period.upper[lane]), stop) - start;
            let tail = stop - most(lines.last_age.lower[lane], lines.last_period.lower[lane]);
            tails[lane] = if last > first { tail } else { 0.0 };
            left[lane] = !clear;
            all &= clear;
        }
        let steps = &mut self.steps[..];
        for lane in 0..LANES {
            steps[joins[lane]].add(Step { lives: 1.0, births: births[lane], head: heads[lane], tail: 0.0 });
            steps[leaves[lane]].add(Step { lives: -1.0, births: -births[lane], head: 0.0, tail: tails[lane] });
        }
        all
    }

    /// The earliest and latest birth of a cohort, and its anchor; none if nobody can belong to it.
    fn births(&self, cohort: usize) -> Option<(f64, f64, f64)> {
        let band = cohort.div_ceil(2);
        let (lower, upper) = (self.diagonals.fence(band), self.diagonals.fence(band + 1));
        if cohort % 2 == 1 {
            return Some((lower, lower, lower));
        }
        let (earliest, latest) = (lower + self.margin, upper - self.margin);
        (earliest <= latest).then(|| (earliest, latest, self.pivot.clamp(lower, upper)))
    }

    /// Follows each cohort's path and adds its time to the cells.
    pub fn spread(&self, grid: &Grid, years: &mut [f64]) {
        let (ages, periods) = (&grid.ages, &grid.periods);
        for (number, steps) in self.steps.chunks(self.path).enumerate().take(grid.groups * self.len()) {
            let Some((earliest, latest, anchor)) = self.births(number % self.len()) else { continue };
            let guide = anchor.clamp(earliest, latest);
            let (mut age, mut period, mut lives, mut births) = (0, 0, 0.0, 0.0);
            for place in 0..self.path - 1 {
                let mut time = steps[place + 1].head + steps[place].tail;
                lives += steps[place].lives;
                births += steps[place].births;
                if lives > 0.0 {
                    let birth = (anchor + births / lives).max(earliest).min(latest);
                    let enters = most(birth + ages.fence(age), periods.fence(period));
                    time += lives * (least(birth + ages.fence(age + 1), periods.fence(period + 1)) - enters);
                } else {
                    births = 0.0;
                }
                years[grid.cell(age, period, number / self.len())] += time;
                if guide + ages.fence(age + 1) <= periods.fence(period + 1) {
                    age += 1;
                } else {
                    period += 1;
                }
            }
        }
    }
}
