//! A piecewise-constant bound along one clock, inverted so that one draw crosses any number of cells.

use super::cells::{Cutter, Fineness, Probe, Verdict, bounds};
use crate::engine::control::Pulse;
use crate::error::Result;

/// Past this many cells, or this many without a bound, the rest is left to each individual alone.
const MAX_CELLS: usize = 1 << 18;
const MAX_POLES: usize = 4;
/// A stretch ends where its integral passes this, because later cells would be lost in its rounding.
const MAX_INTEGRAL: f64 = 1e7;

#[derive(Clone, Copy, Debug)]
pub struct Cell {
    pub start: f64,
    pub end: f64,
    /// A level under this is accepted unseen, where there is one member.
    pub low: f64,
    pub high: f64,
    /// The cells of its stretch; none unless the cell is bounded.
    stretch: (u32, u32),
}

#[derive(Clone, Debug)]
pub struct Envelope {
    cells: Vec<Cell>,
    /// The integral of `high` from the start of each cell's stretch to the cell's end.
    integrals: Vec<f64>,
    pub verdicts: Vec<Verdict>,
    /// Where there are several members, for each cell and member: the level under which that member
    /// is accepted unseen, and the level at which the next member starts.
    levels: Vec<(f64, f64)>,
    /// The cell at each of equal steps from `start`.
    guide: Vec<u32>,
    start: f64,
    end: f64,
    steps_per_unit: f64,
}

/// Where a draw comes to rest.
pub enum Advance {
    /// On a candidate, in this cell.
    Candidate(f64, usize),
    /// In this cell, which is not bounded.
    Barrier(usize),
    /// At the end of a stretch, without a candidate.
    Passed(f64),
}

/// Appends the levels of each member on the probe's last box.
pub fn stack_levels(probe: &Probe, levels: &mut Vec<(f64, f64)>) {
    let mut base = 0.0;
    levels.extend((0..probe.shapes.tape().outputs.len()).map(|member| {
        let (low, high) = bounds(probe.shapes.range(member));
        let certain = base + low;
        base += high;
        (certain, base)
    }));
}

impl Envelope {
    pub fn new(probe: &mut Probe, (start, end): (f64, f64), fineness: Fineness, pulse: &mut Pulse) -> Result<Self> {
        let members = probe.shapes.tape().outputs.len();
        let (mut cells, mut verdicts, mut levels): (Vec<Cell>, Vec<Verdict>, _) = (vec![], vec![], vec![]);
        let (mut cutter, mut poles) = (Cutter::new(start, end, fineness), 0);
        while let Some((from, mut to, mut verdict)) = cutter.next(probe, pulse)? {
            poles += usize::from(matches!(verdict, Verdict::Invalid(_, f64::INFINITY)));
            if poles > MAX_POLES || cells.len() * members > MAX_CELLS {
                (to, verdict) = (end, Verdict::Alone);
            }
            let own = levels.len();
            stack_levels(probe, &mut levels);
            let (low, high) =
                if verdict == Verdict::Bounded { (levels[own].0, levels[own + members - 1].1) } else { (0.0, 0.0) };
            let alike = verdicts.last() == Some(&verdict)
                && (verdict != Verdict::Bounded || levels[own - members..own] == levels[own..]);
            match cells.last_mut() {
                Some(last) if alike && (low == high || verdict != Verdict::Bounded) => {
                    last.end = to;
                    levels.truncate(own);
                }
                _ => {
                    cells.push(Cell { start: from, end: to, low, high, stretch: (0, 0) });
                    verdicts.push(verdict);
                }
            }
            if to == end {
                break;
            }
        }
        let (mut integrals, mut first, mut integral) = (Vec::with_capacity(cells.len()), 0, 0.0);
        for k in 0..cells.len() {
            integral += cells[k].high * (cells[k].end - cells[k].start);
            integrals.push(integral);
            let bounded = |k: usize| verdicts.get(k) == Some(&Verdict::Bounded);
            if !bounded(k) || !bounded(k + 1) || integral * fineness.scale > MAX_INTEGRAL {
                let stretch = if bounded(k) { (first as u32, k as u32 + 1) } else { (0, 0) };
                cells[first..=k].iter_mut().for_each(|cell| cell.stretch = stretch);
                (first, integral) = (k + 1, 0.0);
            }
        }
        let steps = (4 * cells.len()).next_power_of_two().min(1 << 14);
        let steps_per_unit = steps as f64 / (end - start);
        let mut cell = 0;
        let guide = (0..=steps).map(|step| {
            // A hair to the right, so that a jump on a step of the guide needs no second look.
            let x = start + (step as f64 + 1e-6) / steps_per_unit;
            cell += cells[cell..cells.len() - 1].iter().take_while(|cell| cell.end <= x).count();
            cell as u32
        });
        let guide = guide.collect();
        levels.truncate(if members > 1 { levels.len() } else { 0 });
        Ok(Self { cells, integrals, verdicts, levels, guide, start, end, steps_per_unit })
    }

    #[inline(always)]
    pub fn covers(&self, x: f64) -> bool {
        self.start <= x && x < self.end
    }

    pub fn size(&self) -> usize {
        self.cells.len() + self.levels.len() / 4
    }

    #[inline(always)]
    pub fn cell(&self, k: usize) -> &Cell {
        &self.cells[k]
    }

    /// The levels of the members in a cell; none where there is one member.
    #[inline(always)]
    pub fn levels(&self, k: usize, members: usize) -> &[(f64, f64)] {
        self.levels.get(k * members..(k + 1) * members).unwrap_or_default()
    }

    #[inline(always)]
    fn locate(&self, x: f64) -> usize {
        let step = (((x - self.start) * self.steps_per_unit) as i64 as usize).min(self.guide.len() - 1);
        let k = self.guide[step] as usize;
        let k = k + usize::from(x >= self.cells[k].end);
        match self.cells.get(k) {
            Some(cell) if cell.start <= x && x < cell.end => k,
            _ => self.cells.partition_point(|cell| cell.end <= x).min(self.cells.len() - 1),
        }
    }

    /// Goes from `x` until the integral of the bound has grown by `mass`.
    #[inline(always)]
    pub fn advance(&self, x: f64, mass: f64) -> Advance {
        let k = self.locate(x);
        let cell = &self.cells[k];
        let (first, stop) = (cell.stretch.0 as usize, cell.stretch.1 as usize);
        // The first cell is crossed apart, so that what lies before `x` costs no precision.
        let beyond = mass - cell.high * (cell.end - x);
        if stop == 0 {
            return Advance::Barrier(k);
        } else if beyond < 0.0 {
            return Advance::Candidate(x + mass / cell.high, k);
        }
        let target = self.integrals[k] + beyond;
        let k = first + self.integrals[first..stop].partition_point(|&integral| integral <= target);
        if k == stop {
            return Advance::Passed(self.cells[stop - 1].end);
        }
        Advance::Candidate(self.cells[k].start + (target - self.integrals[k - 1]) / self.cells[k].high, k)
    }
}
