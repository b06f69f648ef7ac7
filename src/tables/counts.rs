//! Events in each cell of a Lexis diagram, and the living by age at given times.

use super::axis::{Axis, Found, Grid, check_size, index, least};
use super::lives::{Block, Counter, EPOCH, LANE, LANES};
use crate::error::{Result, bail, number};

/// The exits that count as events, by cell. One on an edge belongs to the band that starts there.
pub struct Events {
    grid: Grid,
    /// The cells, then a spare one for each [`LANE`].
    counts: Vec<i64>,
    age: Found,
    period: Found,
}

impl Events {
    pub fn new(grid: Grid) -> Self {
        Self { counts: vec![0; grid.cells() + LANES], grid, age: Found::new(), period: Found::new() }
    }

    pub fn finish(mut self) -> Vec<i64> {
        self.counts.truncate(self.counts.len() - LANES);
        self.counts
    }
}

impl Counter for Events {
    fn groups(&self) -> usize {
        self.grid.groups
    }

    #[inline(always)]
    fn add_block(&mut self, block: &Block) {
        let Grid { ages, periods, groups } = &self.grid;
        let mut times = EPOCH;
        for (lane, time) in times.iter_mut().enumerate() {
            *time = if block.stop[lane] < f64::INFINITY { block.stop[lane] } else { 0.0 };
        }
        ages.find::<false>(&block.birth, &times, &mut self.age);
        periods.find::<false>(&EPOCH, &times, &mut self.period);
        let (columns, groups, spare) = (periods.bands() as f64, *groups as f64, self.grid.cells() as f64);
        let mut cells = [0; LANES];
        for (lane, cell) in cells.iter_mut().enumerate() {
            let (birth, time) = (block.birth[lane], block.stop[lane]);
            let inside = (birth + ages.first <= time) & (periods.first <= time);
            let inside = inside & (time < least(birth + ages.last, periods.last)) & block.counted[lane];
            let place = (self.age.band[lane] * columns + self.period.band[lane]) * groups + block.group[lane];
            *cell = index(if inside { place } else { spare + LANE[lane] });
        }
        for cell in cells {
            self.counts[cell] += 1;
        }
    }
}

/// The living at each of some times, laid out by time, then age, then group.
pub struct Census {
    times: Axis,
    ages: Axis,
    groups: usize,
    /// The cells, then a spare one for each [`LANE`].
    counts: Vec<i64>,
    age: Found,
}

impl Census {
    /// `times` must increase.
    pub fn new(times: &[f64], ages: &[f64], groups: usize) -> Result<Self> {
        if let Some(time) = times.iter().find(|time| !time.is_finite()) {
            bail!(Data, "time must be finite, not {}", number(*time));
        }
        if !times.is_sorted_by(|a, b| a < b) {
            bail!(Data, "times must increase");
        }
        let ages = Axis::new(ages, "ages")?;
        check_size(ages.bands(), times.len(), "times", groups)?;
        let counts = vec![0; times.len() * ages.bands() * groups + LANES];
        Ok(Self { times: Axis::open(times), ages, groups, counts, age: Found::new() })
    }

    pub fn finish(mut self) -> Vec<i64> {
        self.counts.truncate(self.counts.len() - LANES);
        self.counts
    }

    /// Counts the whole block at the time numbered `moment`, on vectors.
    #[inline(always)]
    fn add_moment(&mut self, block: &Block, moment: usize) {
        let time = self.times.inner()[moment];
        self.ages.find::<false>(&block.birth, &[time; LANES], &mut self.age);
        let (row, groups) = ((moment * self.ages.bands()) as f64, self.groups as f64);
        let spare = (self.counts.len() - LANES) as f64;
        let mut cells = [0; LANES];
        for (lane, cell) in cells.iter_mut().enumerate() {
            let birth = block.birth[lane];
            let inside = (block.start[lane] <= time) & (birth + self.ages.first <= time);
            let inside = inside & (time < least(birth + self.ages.last, block.stop[lane]));
            *cell = index(if inside {
                (row + self.age.band[lane]) * groups + block.group[lane]
            } else {
                spare + LANE[lane]
            });
        }
        for cell in cells {
            self.counts[cell] += 1;
        }
    }

    /// Counts one life at each of the times that it spans.
    fn add_life(&mut self, block: &Block, lane: usize) {
        let (birth, ages) = (block.birth[lane], &self.ages);
        let start = block.start[lane].max(birth + ages.first);
        let stop = block.stop[lane].min(birth + ages.last);
        let mut age = ages.band::<false>(birth, start);
        for moment in self.times.band::<true>(0.0, start)..self.times.band::<true>(0.0, stop) {
            while birth + ages.fence(age + 1) <= self.times.inner()[moment] {
                age += 1;
            }
            self.counts[(moment * ages.bands() + age) * self.groups + index(block.group[lane])] += 1;
        }
    }
}

impl Counter for Census {
    fn groups(&self) -> usize {
        self.groups
    }

    #[inline(always)]
    fn add_block(&mut self, block: &Block) {
        const FEW: usize = 16;
        match self.times.inner().len() {
            moments @ ..=FEW => {
                for moment in 0..moments {
                    self.add_moment(block, moment);
                }
            }
            _ => (0..LANES).for_each(|lane| self.add_life(block, lane)),
        }
    }
}
