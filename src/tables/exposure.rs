//! Exact person-time in each cell of a Lexis diagram.

use super::axis::{Found, Grid, index, least, most};
use super::cohorts::Cohorts;
use super::lives::{Block, Counter, EPOCH, LANES, Lanes};
use crate::error::{Result, bail};

/// Person-time by cell. A cell that no life crosses stays exactly 0.
pub struct Exposure {
    grid: Grid,
    /// Nothing is counted outside these times.
    window: (f64, f64),
    years: Vec<f64>,
    /// Where it pays, lives are added up by cohort, at a cost that does not depend on their length.
    cohorts: Option<Cohorts>,
    lines: Box<Lines>,
    endless: bool,
}

/// The lifelines of a block, cut to the grid. One that misses it has `start` and `stop` 0.
#[repr(C, align(64))]
pub struct Lines {
    pub start: Lanes,
    pub stop: Lanes,
    pub first_age: Found,
    pub first_period: Found,
    pub last_age: Found,
    pub last_period: Found,
}

impl Exposure {
    /// `rows` is about how many lives will be added; it changes only the cost.
    pub fn new(grid: Grid, window: (f64, f64), rows: usize) -> Self {
        let lines = Box::new(Lines {
            start: EPOCH,
            stop: EPOCH,
            first_age: Found::new(),
            first_period: Found::new(),
            last_age: Found::new(),
            last_period: Found::new(),
        });
        Self { years: vec![0.0; grid.cells()], cohorts: Cohorts::new(&grid, rows), grid, window, lines, endless: false }
    }

    pub fn finish(mut self) -> Result<Vec<f64>> {
        if self.endless {
            bail!(
                Data,
                "someone who never dies has infinite exposure, as ages and periods both end in infinity; \
                 end periods at the time when observation ended"
            );
        }
        if let Some(cohorts) = &self.cohorts {
            cohorts.spread(&self.grid, &mut self.years);
        }
        Ok(self.years)
    }

    /// Adds one lifeline cell by cell.
    fn walk(&mut self, block: &Block, lane: usize) {
        let (Grid { ages, periods, .. }, lines) = (&self.grid, &self.lines);
        let (birth, group) = (block.birth[lane], index(block.group[lane]));
        let (mut age, mut period) = (index(lines.first_age.band[lane]), index(lines.first_period.band[lane]));
        let (mut time, stop) = (lines.start[lane], lines.stop[lane]);
        while time < stop {
            let (birthday, new_period) = (birth + ages.fence(age + 1), periods.fence(period + 1));
            let next = least(least(birthday, new_period), stop);
            self.years[self.grid.cell(age, period, group)] += next - time;
            age += usize::from(birthday <= next);
            period += usize::from(new_period <= next);
            time = next;
        }
    }
}

impl Counter for Exposure {
    fn groups(&self) -> usize {
        self.grid.groups
    }

    #[inline(always)]
    fn add_block(&mut self, block: &Block) {
        let (Grid { ages, periods, .. }, lines) = (&self.grid, &mut *self.lines);
        let (from, to) = (most(self.window.0, periods.first), least(self.window.1, periods.last));
        let mut endless = false;
        for lane in 0..LANES {
            let start = most(most(block.start[lane], block.birth[lane] + ages.first), from);
            let stop = least(least(block.stop[lane], block.birth[lane] + ages.last), to);
            let inside = (start < stop) & (stop < f64::INFINITY);
            endless |= (start < stop) & !inside;
            lines.start[lane] = if inside { start } else { 0.0 };
            lines.stop[lane] = if inside { stop } else { 0.0 };
        }
        self.endless |= endless;
        ages.find::<false>(&block.birth, &lines.start, &mut lines.first_age);
        periods.find::<false>(&EPOCH, &lines.start, &mut lines.first_period);
        let mut left = [true; LANES];
        if let Some(cohorts) = &mut self.cohorts {
            ages.find::<true>(&block.birth, &lines.stop, &mut lines.last_age);
            periods.find::<true>(&EPOCH, &lines.stop, &mut lines.last_period);
            if cohorts.add(block, lines, &mut left) {
                return;
            }
        }
        (0..LANES).filter(|&lane| left[lane]).for_each(|lane| self.walk(block, lane));
    }
}
